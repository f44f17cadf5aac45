//! How a client tells a whole body from one that was cut.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, Method, StatusCode};

use super::grpc::Messages;
use super::{FrameResult, Hints};
use crate::layers::refusal::{GRPC_STATUS, GrpcFormat, Refusal};

/// This follows the data that has been sent.
#[derive(Clone, Copy)]
pub(super) enum Framing {
    /// By its length, of which this many bytes are left.
    Length(u64),
    /// By the status that follows its messages.
    Grpc(Messages),
    /// Only by the transport's mark for the end.
    Transport,
}

impl Framing {
    pub(super) fn of(headers: &HeaderMap, hints: &Hints) -> Self {
        let grpc = GrpcFormat::of(headers);
        let is_trailers_only = grpc.is_some() && headers.contains_key(&GRPC_STATUS);
        if hints.is_end || is_trailers_only {
            return Self::Length(0);
        }
        let declared = || headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        match (hints.size.exact().or_else(declared), grpc) {
            (Some(length), _) => Self::Length(length),
            (None, Some(format)) if !headers.contains_key(CONTENT_ENCODING) => {
                Self::Grpc(Messages::new(format))
            }
            _ => Self::Transport,
        }
    }

    /// The state once `data` has been sent, or `None` if it completes gRPC-Web's trailers.
    pub(super) fn after(self, data: &[u8]) -> Option<Self> {
        Some(match self {
            Self::Length(left) => Self::Length(left.saturating_sub(data.len() as u64)),
            Self::Grpc(messages) => Self::Grpc(messages.after(data)?),
            Self::Transport => Self::Transport,
        })
    }

    pub(super) fn has_all_bytes(&self) -> bool {
        matches!(self, Self::Length(0))
    }

    /// What tells the client that the body was cut here.
    pub(super) fn cut(&self, refusal: Refusal) -> FrameResult {
        let trailers = match self {
            Self::Grpc(messages) => messages.trailers(refusal),
            _ => None,
        };
        trailers.ok_or_else(|| refusal.cause().into())
    }
}

/// If not, the answer is complete with its head, and a server may drop the body without a poll.
pub(super) fn can_have_body(method: &Method, status: StatusCode) -> bool {
    !(method == Method::HEAD
        || method == Method::CONNECT && status.is_success()
        || status.is_informational()
        || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED))
}
