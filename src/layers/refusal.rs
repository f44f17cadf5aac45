//! The answers that the server layer gives in place of the handler's.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
static GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");

/// gRPC's status codes.
mod code {
    pub(super) const CANCELLED: &str = "1";
    pub(super) const UNKNOWN: &str = "2";
    pub(super) const INVALID_ARGUMENT: &str = "3";
    pub(super) const DEADLINE_EXCEEDED: &str = "4";
    pub(super) const INTERNAL: &str = "13";
    pub(super) const UNAVAILABLE: &str = "14";
}

#[derive(Clone, Copy)]
pub(super) enum Refusal {
    Malformed,
    TimedOut,
    Stopping,
}

pub(super) enum Protocol {
    Http,
    /// With the request's content type, which is also the answer's.
    Grpc(HeaderValue),
}

impl Protocol {
    pub(super) fn of(request: &HeaderMap) -> Self {
        let is_grpc = |content_type: &&HeaderValue| {
            let mut parts = content_type.as_bytes().split(|byte| b"+;".contains(byte));
            let base = parts.next().unwrap_or_default().trim_ascii();
            let grpc = [
                "application/grpc",
                "application/grpc-web",
                "application/grpc-web-text",
            ];
            (grpc.iter()).any(|each| base.eq_ignore_ascii_case(each.as_bytes()))
        };
        let content_type = request.get(CONTENT_TYPE).filter(is_grpc);
        content_type.cloned().map_or(Self::Http, Self::Grpc)
    }

    /// An answer with no body. For gRPC that makes it "trailers-only".
    pub(super) fn refuse<B: Default>(&self, refusal: Refusal) -> Response<B> {
        let (status, code, message) = match refusal {
            Refusal::Malformed => (
                StatusCode::BAD_REQUEST,
                code::INVALID_ARGUMENT,
                "a timeout header is malformed",
            ),
            Refusal::TimedOut => (
                StatusCode::GATEWAY_TIMEOUT,
                code::DEADLINE_EXCEEDED,
                "the deadline passed",
            ),
            Refusal::Stopping => (
                StatusCode::SERVICE_UNAVAILABLE,
                code::UNAVAILABLE,
                "the server is stopping",
            ),
        };
        let mut response = Response::new(B::default());
        match self {
            Self::Http => *response.status_mut() = status,
            Self::Grpc(content_type) => {
                let headers = response.headers_mut();
                headers.insert(CONTENT_TYPE, content_type.clone());
                headers.insert(&GRPC_STATUS, HeaderValue::from_static(code));
                headers.insert(&GRPC_MESSAGE, HeaderValue::from_static(message));
            }
        }
        response
    }

    /// Whether a handler might answer so because its work was cancelled.
    pub(super) fn is_server_error<B>(&self, response: &Response<B>) -> bool {
        use code::{CANCELLED, DEADLINE_EXCEEDED, INTERNAL, UNAVAILABLE, UNKNOWN};
        let codes = [CANCELLED, UNKNOWN, DEADLINE_EXCEEDED, INTERNAL, UNAVAILABLE];
        let has_code = |status: &HeaderValue| codes.iter().any(|code| status == code);
        response.status().is_server_error()
            || matches!(self, Self::Grpc(_))
                && response.headers().get(&GRPC_STATUS).is_some_and(has_code)
    }
}
