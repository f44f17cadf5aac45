//! Reading and writing the headers that hold a timeout.

use std::iter;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
/// The most that gRPC allows. Some clients send more, so this only limits what we write.
const GRPC_DIGITS: usize = 8;
/// Finest first.
const GRPC_UNITS: [(u8, Duration); 6] = [
    (b'n', Duration::from_nanos(1)),
    (b'u', Duration::from_micros(1)),
    (b'm', Duration::from_millis(1)),
    (b'S', Duration::from_secs(1)),
    (b'M', Duration::from_secs(60)),
    (b'H', Duration::from_secs(60 * 60)),
];

/// `grpc-timeout`, and perhaps a header of the user's that holds milliseconds.
#[derive(Clone, Debug, Default)]
pub(super) struct TimeoutHeaders {
    millis: Option<HeaderName>,
}

impl TimeoutHeaders {
    #[track_caller]
    pub(super) fn with_millis_in(name: HeaderName) -> Self {
        assert!(
            name != GRPC_TIMEOUT,
            "`grpc-timeout` is always used, and does not hold milliseconds: pass another header"
        );
        Self { millis: Some(name) }
    }

    fn each(&self) -> impl Iterator<Item = (&HeaderName, Format)> {
        let millis = self.millis.iter().map(|name| (name, Format::Millis));
        iter::once((&GRPC_TIMEOUT, Format::Grpc)).chain(millis)
    }

    /// The shortest of `longest` and of every value, or else the header that is malformed.
    pub(super) fn read(
        &self,
        headers: &HeaderMap,
        longest: Duration,
    ) -> Result<Duration, &HeaderName> {
        let mut shortest = longest;
        for (name, format) in self.each() {
            for value in values(headers, name) {
                shortest = shortest.min(format.parse(value).ok_or(name)?);
            }
        }
        Ok(shortest)
    }

    /// Leaves one value in each header: `left`, or a shorter one that was there. It has to be one,
    /// because other servers read only the first.
    pub(super) fn shorten(&self, headers: &mut HeaderMap, left: Duration) {
        for (name, format) in self.each() {
            let shorter = values(headers, name)
                .filter_map(|value| Some((format.parse(value)?, value)))
                .filter(|(timeout, _)| *timeout <= left)
                .min();
            let value = match shorter {
                Some((timeout, value)) if !timeout.is_zero() && format.is_standard(value) => {
                    HeaderValue::from_bytes(value).expect("it came from a header")
                }
                Some((timeout, _)) => format.write(timeout),
                None => format.write(left),
            };
            headers.insert(name, value);
        }
    }
}

/// A proxy may join the values of a repeated header with commas.
fn values<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    let values = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    values.map(<[u8]>::trim_ascii)
}

#[derive(Clone, Copy)]
enum Format {
    Grpc,
    Millis,
}

impl Format {
    fn parse(self, value: &[u8]) -> Option<Duration> {
        match self {
            Self::Millis => {
                let mut parts = value.splitn(2, |&byte| byte == b'.').map(parse_digits);
                let whole = parts.next()??;
                (parts.all(|fraction| fraction.is_some())).then_some(Duration::from_millis(whole))
            }
            Self::Grpc => {
                let (symbol, digits) = value.split_last()?;
                let (_, unit) = GRPC_UNITS.iter().find(|(each, _)| each == symbol)?;
                // This saturates after some centuries, which already means never.
                let nanos = parse_digits(digits)?.saturating_mul(unit.as_nanos() as u64);
                Some(Duration::from_nanos(nanos))
            }
        }
    }

    /// Whether a stricter reader than `parse` accepts `value` too.
    fn is_standard(self, value: &[u8]) -> bool {
        match self {
            Self::Millis => !value.contains(&b'.'),
            Self::Grpc => value.len() <= GRPC_DIGITS + 1,
        }
    }

    /// Rounds down, but not to zero: gRPC forbids that, and Envoy reads it as no timeout.
    fn write(self, timeout: Duration) -> HeaderValue {
        let text = match self {
            Self::Millis => timeout.as_millis().max(1).to_string(),
            Self::Grpc => {
                let (count, symbol) = GRPC_UNITS
                    .iter()
                    .map(|(symbol, unit)| (timeout.as_nanos() / unit.as_nanos(), *symbol))
                    .find(|(count, _)| *count < 10_u128.pow(GRPC_DIGITS as u32))
                    .expect("a deadline is at most a century away");
                format!("{}{}", count.max(1), char::from(symbol))
            }
        };
        HeaderValue::try_from(text).expect("digits and letters are valid in a header")
    }
}

/// Unlike `str::parse`, this takes no sign, and saturates.
fn parse_digits(digits: &[u8]) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    let append = |number: u64, digit: &u8| {
        (number.saturating_mul(10)).saturating_add(u64::from(digit - b'0'))
    };
    is_number.then(|| digits.iter().fold(0, append))
}
