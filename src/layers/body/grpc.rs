//! Following the messages of a gRPC body, since trailers can only come between two of them.
//!
//! A message has a prefix of one byte of flags and four of length. gRPC-Web sends its trailers as
//! a last message, and its text format puts all that into base64, which may be padded at any point.

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use crate::layers::refusal::{GrpcFormat, Refusal};

const PREFIX_LEN: usize = 5;
const TRAILERS_FLAG: u8 = 0x80;

#[derive(Clone, Copy)]
pub(super) struct Messages {
    format: GrpcFormat,
    /// The prefix of the current message, of which `prefix_len` bytes have been seen.
    prefix: [u8; PREFIX_LEN],
    prefix_len: usize,
    /// What is left of the message whose prefix is complete.
    payload_left: usize,
    has_ended: bool,
    base64: Base64Decoder,
}

impl Messages {
    pub(super) fn new(format: GrpcFormat) -> Self {
        Self {
            format,
            prefix: [0; PREFIX_LEN],
            prefix_len: 0,
            payload_left: 0,
            has_ended: false,
            base64: Base64Decoder::default(),
        }
    }

    /// The state after `data`, or `None` if it completes gRPC-Web's trailers.
    pub(super) fn after(mut self, data: &[u8]) -> Option<Self> {
        if self.format == GrpcFormat::WebText {
            for &symbol in data {
                let byte = self.base64.push(symbol);
                self.advance(byte.as_slice());
            }
        } else {
            self.advance(data);
        }
        (!self.has_ended || !self.base64.is_aligned()).then_some(self)
    }

    fn advance(&mut self, mut bytes: &[u8]) {
        while let Some((&first, rest)) = bytes.split_first() {
            if self.prefix_len < PREFIX_LEN {
                self.prefix[self.prefix_len] = first;
                self.prefix_len += 1;
                let [_, length @ ..] = self.prefix;
                self.payload_left = u32::from_be_bytes(length) as usize;
                bytes = rest;
            } else {
                let skipped = self.payload_left.min(bytes.len());
                self.payload_left -= skipped;
                bytes = &bytes[skipped..];
            }
            if self.prefix_len == PREFIX_LEN && self.payload_left == 0 {
                let is_trailers = self.prefix[0] & TRAILERS_FLAG != 0;
                self.has_ended |= is_trailers && self.format != GrpcFormat::Native;
                self.prefix_len = 0;
            }
        }
    }

    /// `None` in the middle of a message, where the client could take them for the rest of it.
    pub(super) fn trailers(&self, refusal: Refusal) -> Option<Frame<Bytes>> {
        if self.prefix_len > 0 || !self.base64.is_aligned() {
            return None;
        }
        let mut trailers = HeaderMap::new();
        refusal.write_grpc_status(&mut trailers);
        Some(match self.format {
            GrpcFormat::Native => Frame::trailers(trailers),
            GrpcFormat::Web => Frame::data(as_message(&trailers).into()),
            GrpcFormat::WebText => Frame::data(base64(&as_message(&trailers)).into()),
        })
    }
}

fn as_message(trailers: &HeaderMap) -> Vec<u8> {
    let mut lines = Vec::new();
    for (name, value) in trailers {
        lines.extend([name.as_str().as_bytes(), b":", value.as_bytes(), b"\r\n"].concat());
    }
    let length = (lines.len() as u32).to_be_bytes();
    [&[TRAILERS_FLAG][..], &length, &lines].concat()
}

const BASE64: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

fn base64(bytes: &[u8]) -> Vec<u8> {
    let encode = |group: &[u8]| {
        let mut bits = [0; 4];
        bits[1..=group.len()].copy_from_slice(group);
        let bits = u32::from_be_bytes(bits) as usize;
        [0, 1, 2, 3].map(|index| match index <= group.len() {
            true => BASE64[(bits >> (18 - 6 * index)) % 64],
            false => b'=',
        })
    };
    bytes.chunks(3).flat_map(encode).collect()
}

#[derive(Clone, Copy, Default)]
struct Base64Decoder {
    /// How many symbols of the current group of four have been seen.
    seen: u8,
    previous: u8,
}

impl Base64Decoder {
    /// Gives the byte that `symbol` completes.
    fn push(&mut self, symbol: u8) -> Option<u8> {
        let index = self.seen;
        self.seen = (index + 1) % 4;
        let bits = match symbol {
            b'A'..=b'Z' => symbol - b'A',
            b'a'..=b'z' => symbol - b'a' + 26,
            b'0'..=b'9' => symbol - b'0' + 52,
            b'+' => 62,
            b'/' => 63,
            _ => return None,
        };
        let previous = std::mem::replace(&mut self.previous, bits);
        (index > 0).then(|| (previous << (2 * index)) | (bits >> (6 - 2 * index)))
    }

    fn is_aligned(&self) -> bool {
        self.seen == 0
    }
}
