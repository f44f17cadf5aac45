//! How a gRPC body is cut, wherever its frames divide its messages.

use super::*;

const MESSAGES: &[u8] = b"\0\0\0\0\x02\x80\xff\0\0\0\0\0";
const TRAILERS: &[u8] = b"\x80\0\0\0\x31grpc-status:4\r\ngrpc-message:the deadline passed\r\n";
/// The same in base64, with each message padded by itself.
const TEXT_MESSAGES: &[u8] = b"AAAAAAKA/w==AAAAAAA=";
const TEXT_TRAILERS: &[u8] =
    b"gAAAADFncnBjLXN0YXR1czo0DQpncnBjLW1lc3NhZ2U6dGhlIGRlYWRsaW5lIHBhc3NlZA0K";

/// Reads a body that gives `early` in frames of `size`, and `late` once its context is cancelled.
async fn sent(
    headers: &[(&str, &str)],
    (early, size): (&'static [u8], usize),
    late: &'static [u8],
) -> (Vec<u8>, Result<Option<HeaderMap>, BoxError>) {
    let late = stream::once(async move {
        Ctx::current().cancelled().await;
        late
    });
    let frames = stream::iter(early.chunks(size)).chain(late);
    let mut answer = Response::new(Body::from_stream(frames.map(Ok::<_, Infallible>)));
    *answer.headers_mut() = request(headers).headers().clone();
    read(respond(&layer(100), ready(answer)).await.0).await
}

#[tokio::test(start_paused = true)]
async fn trailers_come_only_between_two_messages() {
    for (kind, messages, boundaries, trailers) in [
        ("application/grpc", MESSAGES, [0, 7, 12], &b""[..]),
        ("application/grpc-web+proto", MESSAGES, [0, 7, 12], TRAILERS),
        (
            "application/grpc-web-text",
            TEXT_MESSAGES,
            [0, 12, 20],
            TEXT_TRAILERS,
        ),
    ] {
        for (length, size) in (0..=messages.len()).flat_map(|it| [(it, 1), (it, 3), (it, 99)]) {
            let early = &messages[..length];
            let (data, end) = sent(&[("content-type", kind)], (early, size), b"").await;
            if boundaries.contains(&length) {
                assert_eq!(data, [early, trailers].concat(), "{kind} {length}");
                let status = end.unwrap().map(|it| it["grpc-status"].clone());
                assert_eq!(status, trailers.is_empty().then_some(4.into()));
            } else {
                assert!(data == early && end.is_err(), "{kind} {length}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn grpc_webs_own_trailers_count_only_before_the_deadline() {
    for (kind, ok, timed_out) in [
        (
            "application/grpc-web",
            &b"\x80\0\0\0\x0fgrpc-status:0\r\n"[..],
            TRAILERS,
        ),
        (
            "application/grpc-web-text",
            b"gAAAAA9ncnBjLXN0YXR1czowDQo=",
            TEXT_TRAILERS,
        ),
    ] {
        let headers = [("content-type", kind)];
        for size in [1, 99] {
            let (data, end) = sent(&headers, (ok, size), b"").await;
            assert_eq!((&*data, end.unwrap()), (ok, None));
        }
        let (data, end) = sent(&headers, (b"", 1), ok).await;
        assert_eq!((&*data, end.unwrap()), (timed_out, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_with_a_length_or_an_encoding_gets_an_error() {
    for header in [("content-length", "99"), ("content-encoding", "gzip")] {
        let headers = [("content-type", "application/grpc-web"), header];
        let (data, end) = sent(&headers, (MESSAGES, 99), b"").await;
        assert!(data == MESSAGES && end.is_err());
    }
}
