//! Undoes the compression of a server that was asked for none, a bounded piece at a time.

use std::io::{self, Write};

use bytes::{Buf, Bytes};
use flate2::write::{MultiGzDecoder, ZlibDecoder};

enum Decoder {
    Gzip(MultiGzDecoder<Vec<u8>>),
    Deflate(ZlibDecoder<Vec<u8>>),
}

pub struct Inflater {
    decoder: Decoder,
    /// What has yet to be decoded.
    pub input: Bytes,
}

impl Inflater {
    /// For a value of `Content-Encoding`.
    pub fn of(coding: &[u8]) -> Option<Box<Self>> {
        let decoder = match coding.to_ascii_lowercase().as_slice() {
            b"gzip" | b"x-gzip" => Decoder::Gzip(MultiGzDecoder::new(Vec::new())),
            b"deflate" => Decoder::Deflate(ZlibDecoder::new(Vec::new())),
            _ => return None,
        };
        Some(Box::new(Self { decoder, input: Bytes::new() }))
    }

    /// Decodes some of the input. A decoder takes no more at once than fills its own buffer.
    pub fn step(&mut self) -> io::Result<Bytes> {
        let writer: &mut dyn Write = match &mut self.decoder {
            Decoder::Gzip(decoder) => decoder,
            Decoder::Deflate(decoder) => decoder,
        };
        let taken = writer.write(&self.input)?;
        if taken == 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        writer.flush()?;
        self.input.advance(taken);
        Ok(self.output())
    }

    /// An error if the stream was cut short.
    pub fn finish(&mut self) -> io::Result<Bytes> {
        match &mut self.decoder {
            Decoder::Gzip(decoder) => decoder.try_finish(),
            Decoder::Deflate(decoder) => decoder.try_finish(),
        }?;
        Ok(self.output())
    }

    fn output(&mut self) -> Bytes {
        let output = match &mut self.decoder {
            Decoder::Gzip(decoder) => decoder.get_mut(),
            Decoder::Deflate(decoder) => decoder.get_mut(),
        };
        std::mem::take(output).into()
    }
}
