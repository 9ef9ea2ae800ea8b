//! Reads the SNI from a ClientHello of any TLS version, however it is split into records and reads. Nothing else in it
//! is validated.

use egress_policy::DomainName;

/// Every TLS connection starts with this byte.
pub const HANDSHAKE_RECORD: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const SERVER_NAME: usize = 0;
const HOST_NAME: usize = 0;

#[derive(Debug, PartialEq, Eq)]
pub enum Hello {
    Incomplete,
    Named(DomainName),
    /// The ClientHello is malformed, has no SNI, or could be read as having two.
    Nameless,
}

#[derive(Default)]
pub struct HelloReader {
    /// The number of bytes of the connection that have been consumed as complete TLS records.
    taken: usize,
    message: Vec<u8>,
}

impl HelloReader {
    /// Parses as far as possible. `bytes` must be everything that the client has sent so far.
    pub fn read(&mut self, bytes: &[u8]) -> Hello {
        loop {
            let mut rest = Cursor(bytes.get(self.taken..).unwrap_or_default());
            match rest.take(3) {
                Some([HANDSHAKE_RECORD, 3, _]) => {}
                Some(_) => return Hello::Nameless,
                None => return Hello::Incomplete,
            }
            let Some(record) = rest.sized(2) else { return Hello::Incomplete };
            self.taken = bytes.len() - rest.0.len();
            self.message.extend_from_slice(record.0);

            let mut message = Cursor(&self.message);
            if record.0.is_empty() || message.take(1) != Some(&[CLIENT_HELLO]) {
                return Hello::Nameless;
            }
            if let Some(hello) = message.sized(3) {
                return server_name(hello).filter(|_| message.0.is_empty()).map_or(Hello::Nameless, Hello::Named);
            }
        }
    }
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn number(&mut self, width: usize) -> Option<usize> {
        Some(self.take(width)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
    }

    /// Reads a field that is prefixed with its length in `width` bytes.
    fn sized(&mut self, width: usize) -> Option<Self> {
        let length = self.number(width)?;
        self.take(length).map(Self)
    }

    /// Reads a length-prefixed field, which must extend exactly to the end.
    fn last(mut self, width: usize) -> Option<Self> {
        self.sized(width).filter(|_| self.0.is_empty())
    }
}

fn server_name(mut hello: Cursor<'_>) -> Option<DomainName> {
    let _version_and_random = hello.take(2 + 32)?;
    let _session = hello.sized(1)?;
    let _ciphers = hello.sized(2)?;
    let _compression = hello.sized(1)?;
    let (mut extensions, mut names) = (hello.last(2)?, None);
    while !extensions.0.is_empty() {
        let (kind, value) = (extensions.number(2)?, extensions.sized(2)?);
        if kind == SERVER_NAME && names.replace(value).is_some() {
            return None;
        }
    }
    let mut names = names?.last(2)?;
    if names.number(1)? != HOST_NAME {
        return None;
    }
    str::from_utf8(names.last(2)?.0).ok().filter(|name| name.is_ascii())?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sized(bytes: &[u8]) -> Vec<u8> {
        [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
    }

    fn extension(names: &[&str]) -> Vec<u8> {
        let list: Vec<u8> = names.iter().flat_map(|name| [vec![0], sized(name.as_bytes())].concat()).collect();
        [vec![0, 0], sized(&sized(&list))].concat()
    }

    /// As TLS 1.0 clients send it, with no other extension.
    fn hello(extensions: &[u8], after: &[u8], record: usize) -> Vec<u8> {
        let body = [&[3, 1], &[7; 32][..], &[0, 0, 2, 0, 0x2f, 1, 0], &sized(extensions)].concat();
        let message = [&[1, 0], &sized(&body)[..], after].concat();
        message.chunks(record).flat_map(|part| [vec![22, 3, 1], sized(part)].concat()).collect()
    }

    #[test]
    fn sni_is_read_once_the_last_byte_has_arrived() {
        for record in [1, 7, 16384] {
            let (bytes, mut reader) = (hello(&extension(&["A.test."]), &[], record), HelloReader::default());
            (0..bytes.len()).for_each(|length| assert_eq!(reader.read(&bytes[..length]), Hello::Incomplete));
            assert_eq!(reader.read(&bytes), Hello::Named("a.test".parse().unwrap()));
        }
    }

    #[test]
    fn ambiguous_client_hello_has_no_sni() {
        let one = extension(&["a.test"]);
        for bytes in [
            hello(&[], &[], 999),
            hello(&extension(&["a.test", "b.test"]), &[], 999),
            hello(&[one.clone(), extension(&["b.test"])].concat(), &[], 999),
            hello(&[&one[..], &[0]].concat(), &[], 999),
            hello(&one, &[1, 0, 0, 0], 999),
            hello(&extension(&["a.test\0.b.test"]), &[], 999),
            hello(&extension(&["ａ.test"]), &[], 999),
            hello(&extension(&["198.51.100.1"]), &[], 999),
            vec![22, 3, 1, 0, 0],
            vec![22, 3, 1, 0, 1, 1, 23, 3, 1],
        ] {
            assert_eq!(HelloReader::default().read(&bytes), Hello::Nameless, "{bytes:?}");
        }
    }
}
