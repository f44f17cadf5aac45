//! Reading and writing the headers that hold a timeout.

use std::iter;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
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
            for value in headers.get_all(name) {
                shortest = shortest.min(format.parse(value).ok_or(name)?);
            }
        }
        Ok(shortest)
    }

    /// Leaves one value in each header: `left`, or a shorter one that was there. It has to be one,
    /// because other servers read only the first.
    pub(super) fn shorten(&self, headers: &mut HeaderMap, left: Duration) {
        for (name, format) in self.each() {
            let values = headers.get_all(name).iter();
            let shorter = values
                .filter_map(|value| Some((format.parse(value)?, value)))
                .filter(|(timeout, _)| *timeout <= left)
                .min();
            let value = shorter.map_or_else(|| format.write(left), |(_, value)| value.clone());
            headers.insert(name, value);
        }
    }
}

#[derive(Clone, Copy)]
enum Format {
    Grpc,
    Millis,
}

impl Format {
    fn parse(self, value: &HeaderValue) -> Option<Duration> {
        match self {
            Self::Millis => parse_digits(value.as_bytes()).map(Duration::from_millis),
            Self::Grpc => {
                let (symbol, digits) = value.as_bytes().split_last()?;
                let (_, unit) = GRPC_UNITS.iter().find(|(each, _)| each == symbol)?;
                let count = parse_digits(digits).filter(|_| digits.len() <= GRPC_DIGITS)?;
                unit.checked_mul(count.try_into().ok()?)
            }
        }
    }

    /// Rounds down.
    fn write(self, timeout: Duration) -> HeaderValue {
        let text = match self {
            Self::Millis => timeout.as_millis().to_string(),
            Self::Grpc => {
                let (count, symbol) = GRPC_UNITS
                    .iter()
                    .map(|(symbol, unit)| (timeout.as_nanos() / unit.as_nanos(), *symbol))
                    .find(|(count, _)| *count < 10_u128.pow(GRPC_DIGITS as u32))
                    .expect("a deadline is at most a century away");
                format!("{count}{}", char::from(symbol))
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
