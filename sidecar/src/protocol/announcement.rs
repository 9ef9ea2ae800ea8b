//! Defines the HTTP exchange in which a start gate tells a gateway replica, on its proxy port, which pod it belongs to.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// The maximum length of the response, which is enough for a thousand replicas.
pub const MAX_RESPONSE: u64 = 128 << 10;
const MAX_UID: usize = 64;

/// What a replica knows about the pod that announced itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PodStatus {
    /// The replica enforces this pod's claim at the sender's address.
    Known,
    Unknown,
    /// Another pod that has not finished has the same address.
    SharedAddress,
    /// Another UID has been announced from this pod's address.
    Displaced,
    WatchBroken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub address: IpAddr,
    pub ready: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub pod: PodStatus,
    /// The gateway's replicas, with their addresses in the sender's IP family.
    pub replicas: Vec<Replica>,
}

/// Kubernetes uses UUIDs. Other text is refused, so that a variable that was not expanded is noticed.
pub fn is_uid(text: &str) -> bool {
    (1..=MAX_UID).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

/// This cannot be confused with a proxy request, because its target names no host.
pub fn request(uid: &str) -> String {
    format!("PUT /pod/{uid} HTTP/1.1\r\nHost: gateway\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
}

/// Returns the UID, if this request head is an announcement.
pub fn read_request(head: &[u8]) -> Option<&str> {
    let uid = head.strip_prefix(b"PUT /pod/")?.split(|byte| *byte == b' ').next()?;
    str::from_utf8(uid).ok().filter(|uid| is_uid(uid))
}

pub fn response(reply: &Reply) -> String {
    let body = serde_json::to_string(reply).unwrap_or_default();
    format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len())
}

/// Returns `None` for any other response, such as the refusal of a gateway that does not watch pods.
pub fn read_response(bytes: &[u8]) -> Option<Reply> {
    let (_, body) = str::from_utf8(bytes).ok()?.strip_prefix("HTTP/1.1 200 ")?.split_once("\r\n\r\n")?;
    serde_json::from_str(body).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_short_plain_uid_is_an_announcement() {
        let read = |uid: &str| read_request(request(uid).as_bytes()).map(str::to_owned);
        assert_eq!(read("0f3c-77ab").as_deref(), Some("0f3c-77ab"));
        assert_eq!([read(""), read("$(EGRESS_POD_UID)"), read(&"a".repeat(65))], [None, None, None]);
        assert_eq!(read_request(b"PUT http://a.test/pod/1 HTTP/1.1\r\n\r\n"), None);
    }

    #[test]
    fn only_a_complete_successful_response_is_a_reply() {
        let replicas = vec![Replica { address: "2001:db8::7".parse().unwrap(), ready: true }];
        let reply = Reply { pod: PodStatus::Known, replicas };
        let whole = response(&reply);
        assert_eq!(read_response(whole.as_bytes()), Some(reply));
        assert_eq!(read_response(&whole.as_bytes()[..whole.len() - 1]), None);
        assert_eq!(read_response(whole.replace("200 OK", "400 Bad Request").as_bytes()), None);
    }
}
