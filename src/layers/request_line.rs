//! What a request is called in events and in its group.

use http::{Method, Request};

use crate::task::Name;

const SHORT_PATH: usize = 62;

/// A request's method and path. It leaves out the query, which often holds secrets.
pub(super) struct RequestLine {
    method: Method,
    path: UriPath,
}

/// A copy, because a clone of the `Uri` may allocate, and keeps the server's read buffer alive.
enum UriPath {
    Short { len: u8, bytes: [u8; SHORT_PATH] },
    Long(Box<str>),
}

impl RequestLine {
    pub(super) fn of<B>(request: &Request<B>) -> Self {
        let (method, path) = (request.method().clone(), UriPath::new(request.uri().path()));
        Self { method, path }
    }

    pub(super) fn method(&self) -> &Method {
        &self.method
    }

    pub(super) fn path(&self) -> &str {
        match &self.path {
            UriPath::Short { len, bytes } => {
                std::str::from_utf8(&bytes[..usize::from(*len)]).expect("it was a whole `str`")
            }
            UriPath::Long(path) => path,
        }
    }

    pub(super) fn to_name(&self) -> Name {
        Name::new([self.method.as_str(), self.path()].join(" "))
    }
}

impl UriPath {
    fn new(path: &str) -> Self {
        if path.len() > SHORT_PATH {
            return Self::Long(path.into());
        }
        let (len, mut bytes) = (path.len() as u8, [0; SHORT_PATH]);
        bytes[..path.len()].copy_from_slice(path.as_bytes());
        Self::Short { len, bytes }
    }
}
