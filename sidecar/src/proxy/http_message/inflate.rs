//! Decompresses a response in bounded steps. This is needed when a server compresses although it was asked not to.

use std::io::{self, ErrorKind};

use bytes::{Buf, Bytes};
use flate2::{Decompress, FlushDecompress, Status};

/// The memory of a decompressor's window and tables.
pub const DECOMPRESSOR_BYTES: usize = 48 << 10;
const GZIP_FIRST_BYTE: u8 = 0x1f;
const WINDOW_BITS: u8 = 15;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Deflate,
}

enum State {
    /// No data has arrived yet, so no decompressor has been allocated.
    Starting,
    Running(Decompress),
    /// The compressed stream has ended, but a gzip body may continue with another member.
    Complete,
    /// Bytes after the compressed data are ignored, as clients ignore them.
    Trailing,
}

pub struct Inflater {
    coding: Coding,
    state: State,
    has_more: bool,
}

impl Inflater {
    pub fn new(coding: Coding) -> Self {
        Self { coding, state: State::Starting, has_more: false }
    }

    /// Returns whether another step may produce more output without new input.
    pub fn has_more(&self) -> bool {
        self.has_more
    }

    /// Consumes some of the input, and returns at most `most` decompressed bytes.
    pub fn step(&mut self, input: &mut Bytes, most: usize) -> io::Result<Bytes> {
        self.begin(input.first().copied());
        let State::Running(decompressor) = &mut self.state else {
            input.clear();
            return Ok(Bytes::new());
        };
        let (before, mut output) = (decompressor.total_in(), Vec::with_capacity(most));
        let status = decompressor.decompress_vec(input, &mut output, FlushDecompress::None)?;
        let taken = (decompressor.total_in() - before) as usize;
        if taken == 0 && output.is_empty() && !input.is_empty() && status != Status::StreamEnd {
            return Err(ErrorKind::InvalidData.into());
        }
        input.advance(taken);
        self.has_more = status != Status::StreamEnd && output.len() == output.capacity();
        if status == Status::StreamEnd {
            self.state = State::Complete;
        }
        Ok(output.into_boxed_slice().into())
    }

    fn begin(&mut self, first: Option<u8>) {
        let Some(first) = first else { return };
        self.state = match (&self.state, self.coding) {
            (State::Running(_) | State::Trailing, _) => return,
            (State::Starting, Coding::Gzip) => State::Running(Decompress::new_gzip(WINDOW_BITS)),
            (State::Complete, Coding::Gzip) if first == GZIP_FIRST_BYTE => {
                State::Running(Decompress::new_gzip(WINDOW_BITS))
            }
            // Some servers omit the zlib header, and clients accept that. The header's first byte has 8 in its low four
            // bits.
            (State::Starting, Coding::Deflate) => State::Running(Decompress::new(first & 0x0f == 8)),
            (State::Complete, _) => State::Trailing,
        };
    }

    /// Checks, at the end of the body, that the compressed data was not truncated.
    pub fn finish(&self) -> io::Result<()> {
        match self.state {
            State::Running(_) => Err(ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use flate2::Compression;
    use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

    use super::*;

    fn packed(mut encoder: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        bytes
    }

    fn inflated(coding: Coding, body: &[u8], read: usize) -> io::Result<Vec<u8>> {
        let (mut inflater, mut out) = (Inflater::new(coding), Vec::new());
        for mut input in body.chunks(read).map(Bytes::copy_from_slice) {
            while !input.is_empty() || inflater.has_more() {
                let piece = inflater.step(&mut input, 100)?;
                assert!(piece.len() <= 100);
                out.extend(piece);
            }
        }
        inflater.finish().map(|()| out)
    }

    #[test]
    fn each_format_that_clients_accept_is_decoded_however_it_is_split() {
        let (text, level) = (b"event ".repeat(500), Compression::default());
        let half = packed(GzEncoder::new(&text[..1500], level));
        for (coding, body) in [
            (Coding::Gzip, packed(GzEncoder::new(&text[..], level))),
            (Coding::Gzip, [&half, &half, &b"\0\0"[..]].concat()),
            (Coding::Deflate, packed(ZlibEncoder::new(&text[..], level))),
            (Coding::Deflate, packed(DeflateEncoder::new(&text[..], level))),
        ] {
            (1..=body.len()).for_each(|read| assert_eq!(inflated(coding, &body, read).unwrap(), text));
            assert!(inflated(coding, &body[..body.len() - 3], 7).is_err());
        }
        assert!(
            inflated(Coding::Gzip, b"", 1).unwrap().is_empty() && inflated(Coding::Gzip, b"plain text", 99).is_err()
        );
    }
}
