//! Splits URLs and `host:port` pairs into their parts. Every crate of the project reads URLs with this module.
//!
//! It validates nothing, because callers accept different hosts: an allowlist entry may have a wildcard, for example.

/// The default TCP port of each scheme that has a well-known one.
const SCHEME_PORTS: [(&str, u16); 7] =
    [("https", 443), ("wss", 443), ("http", 80), ("ws", 80), ("ssh", 22), ("git", 9418), ("ftp", 21)];

/// The parts of `scheme://userinfo@host:port/rest`, as they were written.
///
/// It has no `Debug`, since a URL may contain a password or a token.
#[derive(Clone, Copy)]
#[non_exhaustive]
#[doc(hidden)]
pub struct UrlParts<'a> {
    /// The text before `://`, which is empty if there is none.
    pub scheme: &'a str,
    /// The user name and password, still percent-encoded.
    pub userinfo: Option<&'a str>,
    /// The host and the port, with the brackets of an IPv6 address.
    pub host_and_port: &'a str,
    /// The host, without brackets.
    pub host: &'a str,
    /// The text after the host's `:`. It may be empty, or not a number.
    pub port: Option<&'a str>,
    /// The path, query and fragment. It is empty, or starts with `/`, `?`, `#` or `\`.
    pub rest: &'a str,
}

impl<'a> UrlParts<'a> {
    /// Splits a URL. Returns `None` if the text has no `://`.
    pub fn split(text: &'a str) -> Option<Self> {
        text.split_once("://").map(|(scheme, after_scheme)| Self::new(scheme, after_scheme))
    }

    /// Splits a URL whose scheme may be left out, as in the value of `HTTP_PROXY`.
    pub fn split_with_optional_scheme(text: &'a str) -> Self {
        Self::split(text).unwrap_or_else(|| Self::new("", text))
    }

    fn new(scheme: &'a str, after_scheme: &'a str) -> Self {
        // Browsers read a backslash as a slash, so it ends the host too.
        let end = after_scheme.find(['/', '?', '#', '\\']);
        let (authority, rest) = end.and_then(|end| after_scheme.split_at_checked(end)).unwrap_or((after_scheme, ""));
        let (userinfo, host_and_port) =
            authority.rsplit_once('@').map_or((None, authority), |(userinfo, after)| (Some(userinfo), after));
        let (host, port) = split_port(host_and_port);
        Self { scheme, userinfo, host_and_port, host, port, rest }
    }

    /// Returns the scheme's well-known port. For `git+ssh` and the like, the part after the `+` decides.
    pub fn default_port(&self) -> Option<u16> {
        let scheme = self.scheme.rsplit('+').next().unwrap_or(self.scheme);
        SCHEME_PORTS.iter().find(|(known, _)| known.eq_ignore_ascii_case(scheme)).map(|(_, port)| *port)
    }

    /// Returns the port as it was written, or else the scheme's well-known port.
    pub(crate) fn port_text(&self) -> Option<String> {
        self.port.map(str::to_owned).or_else(|| self.default_port().map(|port| port.to_string()))
    }

    /// Returns the path and the query without the fragment, which a client never sends. The result may be empty.
    pub fn path_and_query(&self) -> &'a str {
        self.rest.split_once('#').map_or(self.rest, |(before, _)| before)
    }
}

/// Splits `host:port` or `[IPv6 address]:port`. An IPv6 address without brackets has no port.
pub(crate) fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, "")) => (host, None),
        Some((host, rest)) if rest.starts_with(':') => (host, rest.get(1..)),
        _ => text
            .split_once(':')
            .filter(|(_, port)| !port.contains(':'))
            .map_or((text, None), |(host, port)| (host, Some(port))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn url_is_split_into_every_part() {
        let url = UrlParts::split("https://user:p@ss@[2001:db8::7]:8443/a@b?c#d").unwrap();
        assert_eq!((url.scheme, url.userinfo), ("https", Some("user:p@ss")));
        assert_eq!((url.host_and_port, url.host, url.port), ("[2001:db8::7]:8443", "2001:db8::7", Some("8443")));
        assert_eq!((url.rest, url.path_and_query()), ("/a@b?c#d", "/a@b?c"));
    }

    #[test]
    fn at_sign_after_the_host_does_not_change_the_host() {
        for separator in ['/', '?', '#', '\\'] {
            assert_eq!(UrlParts::split(&format!("http://a.test{separator}@b.test")).unwrap().host, "a.test");
        }
    }

    #[test]
    fn scheme_is_required_unless_the_caller_says_otherwise() {
        assert!(UrlParts::split("a.test:3128").is_none());
        let url = UrlParts::split_with_optional_scheme("user@a.test:3128/");
        assert_eq!((url.scheme, url.host, url.port, url.default_port()), ("", "a.test", Some("3128"), None));
    }

    #[test]
    fn well_known_schemes_have_a_default_port() {
        let port = |text| UrlParts::split(text).unwrap().default_port();
        assert_eq!(["HTTPS://a", "git+ssh://a", "redis://a"].map(port), [Some(443), Some(22), None]);
    }

    #[test]
    fn ipv6_address_has_a_port_only_after_brackets() {
        assert_eq!(split_port("2001:db8::7"), ("2001:db8::7", None));
        assert_eq!(split_port("[2001:db8::7]"), ("2001:db8::7", None));
        assert_eq!(split_port("[2001:db8::7]:53/udp"), ("2001:db8::7", Some("53/udp")));
    }
}
