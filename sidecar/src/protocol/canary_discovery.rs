//! Defines the HTTP exchange in which a client asks a gateway, on its proxy port, for the address of that replica's
//! canary.

use std::net::SocketAddr;

/// This cannot be confused with a proxy request, because its target names no host.
pub const REQUEST: &[u8] = b"GET /canary HTTP/1.1\r\nHost: gateway\r\nConnection: close\r\n\r\n";
/// The maximum length of the response.
pub const MAX_RESPONSE: u64 = 512;

pub fn is_request(head: &[u8]) -> bool {
    head.starts_with(b"GET /canary HTTP/1.")
}

pub fn response(canary: SocketAddr) -> String {
    let body = format!("{canary}\n");
    format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len())
}

/// Returns the canary's address, or `None` for any other response, such as the refusal of a gateway that has no canary.
pub fn read_response(bytes: &[u8]) -> Option<SocketAddr> {
    let (_, body) = str::from_utf8(bytes).ok()?.strip_prefix("HTTP/1.1 200 ")?.split_once("\r\n\r\n")?;
    body.strip_suffix('\n')?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_complete_successful_response_gives_an_address() {
        let canary = "[2001:db8::7]:15381".parse().unwrap();
        let whole = response(canary);
        assert!(is_request(REQUEST));
        assert_eq!(read_response(whole.as_bytes()), Some(canary));
        assert_eq!(read_response(&whole.as_bytes()[..whole.len() - 2]), None);
        assert_eq!(read_response(whole.replace("200 OK", "400 Bad Request").as_bytes()), None);
    }
}
