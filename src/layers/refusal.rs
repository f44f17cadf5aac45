//! The answers that the server layer gives in place of the handler's.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use crate::ctx::Cancelled;

pub(super) static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
static GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");

/// gRPC's status codes.
mod code {
    pub(super) const OK: &str = "0";
    pub(super) const CANCELLED: &str = "1";
    pub(super) const UNKNOWN: &str = "2";
    pub(super) const INVALID_ARGUMENT: &str = "3";
    pub(super) const DEADLINE_EXCEEDED: &str = "4";
    pub(super) const INTERNAL: &str = "13";
    pub(super) const UNAVAILABLE: &str = "14";
}

/// It is also an extension of the answer, by which an outer layer knows that of an inner one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    Malformed,
    TimedOut,
    Stopping,
}

impl Refusal {
    /// The HTTP status, the gRPC status and the message.
    fn parts(self) -> (StatusCode, &'static str, &'static str) {
        match self {
            Self::Malformed => (
                StatusCode::BAD_REQUEST,
                code::INVALID_ARGUMENT,
                "a timeout header is malformed",
            ),
            Self::TimedOut => (
                StatusCode::GATEWAY_TIMEOUT,
                code::DEADLINE_EXCEEDED,
                "the deadline passed",
            ),
            Self::Stopping => (
                StatusCode::SERVICE_UNAVAILABLE,
                code::UNAVAILABLE,
                "the server is stopping",
            ),
        }
    }

    pub(super) fn cause(self) -> Cancelled {
        let (_, _, message) = self.parts();
        match self {
            Self::TimedOut => Cancelled::DEADLINE,
            _ => Cancelled::because(message.into()),
        }
    }

    pub(super) fn write_grpc_status(self, headers: &mut HeaderMap) {
        let (_, code, message) = self.parts();
        headers.insert(&GRPC_STATUS, HeaderValue::from_static(code));
        headers.insert(&GRPC_MESSAGE, HeaderValue::from_static(message));
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GrpcFormat {
    Native,
    Web,
    WebText,
}

impl GrpcFormat {
    /// What the content type of a request or a response says.
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        let content_type = headers.get(CONTENT_TYPE)?.as_bytes();
        let mut parts = content_type.split(|byte| b"+;".contains(byte));
        let base = parts.next()?.trim_ascii();
        [
            ("application/grpc", Self::Native),
            ("application/grpc-web", Self::Web),
            ("application/grpc-web-text", Self::WebText),
        ]
        .into_iter()
        .find_map(|(name, format)| base.eq_ignore_ascii_case(name.as_bytes()).then_some(format))
    }
}

pub(super) enum Protocol {
    Http,
    /// With the request's content type, which is also the answer's.
    Grpc(HeaderValue),
}

impl Protocol {
    pub(super) fn of(request: &HeaderMap) -> Self {
        GrpcFormat::of(request).map_or(Self::Http, |_| Self::Grpc(request[CONTENT_TYPE].clone()))
    }

    /// An answer with no body. For gRPC that makes it "trailers-only".
    pub(super) fn refuse<B: Default>(&self, refusal: Refusal) -> Response<B> {
        let mut response = Response::new(B::default());
        match self {
            Self::Http => (*response.status_mut(), _, _) = refusal.parts(),
            Self::Grpc(content_type) => {
                let headers = response.headers_mut();
                headers.insert(CONTENT_TYPE, content_type.clone());
                refusal.write_grpc_status(headers);
            }
        }
        response.extensions_mut().insert(refusal);
        response
    }

    /// Whether a handler might answer so because its work was cancelled.
    pub(super) fn may_be_echo<B>(&self, response: &Response<B>) -> bool {
        use code::{CANCELLED, DEADLINE_EXCEEDED, INTERNAL, UNAVAILABLE, UNKNOWN};
        let codes = [CANCELLED, UNKNOWN, DEADLINE_EXCEEDED, INTERNAL, UNAVAILABLE];
        let has_code = |status: &HeaderValue| codes.iter().any(|code| status == code);
        let is_server_error = response.status().is_server_error()
            || matches!(self, Self::Grpc(_))
                && response.headers().get(&GRPC_STATUS).is_some_and(has_code);
        // An inner layer has logged its own timeout.
        is_server_error && response.extensions().get() != Some(&Refusal::TimedOut)
    }
}

pub(super) fn has_failed_status(trailers: &HeaderMap) -> bool {
    (trailers.get(&GRPC_STATUS)).is_some_and(|status| status != code::OK)
}
