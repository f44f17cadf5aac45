//! Random nested errors and text. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` widen the search.

use std::fmt::{self, Debug, Formatter};
use std::future::ready;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::FutureExt;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use taskgroup::{BoxError, ErrorKind};

use super::echoes::{Verbatim, cancelled, is_an_echo_in_a_retry, kinds_after_cancel};
use super::failures::*;
use super::own_enum::OwnError;
use crate::support::*;

/// Pieces of all that the reader of `Debug` forms looks for.
#[rustfmt::skip]
const SYNTAX: &[&str] = &[
    "Error { context: ", ", source: ", "Custom { kind: Other", ", error: ", "Os { code: 2,", " }",
    "Interrupted(", "(", ")", "[", "]", "{", "}", ",", ": ", " ", "\n", "\r\n", "\"", "\"a\"", "\\",
    "\\\"", "\\u{", "\\u{d800}", "\\n", "\u{fffc}", "\u{fdd0}", "…", "İ", "\n\nCaused by:\n",
    "    0: ", "\n\nStack backtrace:", "the operation was cancelled",
];

fn text() -> impl Strategy<Value = String> {
    let piece = prop_oneof![4 => select(SYNTAX).prop_map(String::from), 1 => "(?s).{0,4}"];
    vec(piece, 0..8).prop_map(|pieces| pieces.concat())
}

#[derive(Clone, Debug)]
enum Root {
    Text(String),
    Verbatim(String),
    Cancelled,
    Interrupted,
}

#[derive(Clone, Debug)]
enum Layer {
    Io,
    Context(String),
    /// A user's type, with what is below as its source.
    Sourced(String),
    /// A list with another failure before or after what is below.
    Listed(String, bool),
    /// What is below is a task's failure.
    Work(Way),
}

#[derive(Debug, thiserror::Error)]
#[error("{text}")]
struct Sourced {
    text: String,
    source: BoxError,
}

#[derive(thiserror::Error)]
#[error("{0}; {1:#}")]
struct Listed(Verbatim, BoxError, bool);

impl Debug for Listed {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut both: [&dyn Debug; 2] = [&self.0, &self.1];
        both.rotate_left(usize::from(self.2));
        both.iter().try_for_each(|error| error.fmt(f))
    }
}

fn nested() -> impl Strategy<Value = (Root, Vec<Layer>)> {
    let root = prop_oneof![
        text().prop_map(Root::Text),
        text().prop_map(Root::Verbatim),
        Just(Root::Cancelled),
        Just(Root::Interrupted),
    ];
    let layer = prop_oneof![
        Just(Layer::Io),
        text().prop_map(Layer::Context),
        text().prop_map(Layer::Sourced),
        (text(), any::<bool>()).prop_map(|(text, is_last)| Layer::Listed(text, is_last)),
        select(&[Way::Group, Way::Retry][..]).prop_map(Layer::Work),
    ];
    (root, vec(layer, 0..5))
}

/// Returns the error, and a word of its own for each cause in it.
async fn build((root, layers): &(Root, Vec<Layer>)) -> (BoxError, Vec<String>) {
    let mut words = Vec::new();
    let mut cause = |text: &str| {
        words.push(format!("cause{}", words.len()));
        format!("{text} {} {text}", words[words.len() - 1])
    };
    let mut error: BoxError = match root {
        Root::Text(text) => cause(text).into(),
        Root::Verbatim(text) => Verbatim(cause(text)).into(),
        Root::Cancelled => cancelled().into(),
        Root::Interrupted => OwnError::from(cancelled()).into(),
    };
    for layer in layers {
        error = match layer {
            Layer::Io => io::Error::other(error).into(),
            Layer::Context(text) => anyhow::anyhow!(error).context(cause(text)).into(),
            Layer::Sourced(text) => Sourced {
                text: cause(text),
                source: error,
            }
            .into(),
            Layer::Listed(text, is_last) => {
                let whole = io::Error::other(db_fails(error).await);
                Listed(Verbatim(cause(text)), whole.into(), *is_last).into()
            }
            Layer::Work(way) => fail(*way, error).await.into_anyhow().into(),
        };
    }
    (error, words)
}

/// A panic inside the crate's own formatting would be caught and logged.
fn run(test: impl Future<Output = ()>) {
    let (log, _guard) = Log::start();
    paused_runtime().block_on(test);
    assert_eq!(log.count("cleanup panicked"), 0, "{}", log.text());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn only_a_stop_in_known_wrappers_is_an_echo(plan in nested()) {
        let is_a_stop = matches!(plan.0, Root::Cancelled | Root::Interrupted)
            && plan.1.iter().all(|layer| matches!(layer, Layer::Io | Layer::Context(_)));
        let kind = if is_a_stop { ErrorKind::Cancelled } else { ErrorKind::Failed };
        run(async {
            let error = async || build(&plan).await.0;
            assert_eq!(kinds_after_cancel(error().await).await, [kind]);
            assert_eq!(kinds_after_cancel(anyhow::anyhow!(error().await)).await, [kind]);
            assert_eq!(is_an_echo_in_a_retry(error().await).await, is_a_stop);
        });
    }

    #[test]
    fn no_text_before_or_after_a_stop_leaves_it_an_echo(text in text(), is_last: bool) {
        run(async {
            let list = || Listed(Verbatim(format!("{text}lost!{text}")), cancelled().into(), is_last);
            assert!(!is_an_echo_in_a_retry(BoxError::from(list())).await);
            assert!(!is_an_echo_in_a_retry(BoxError::from(Verbatim(text.clone()))).await);
        });
    }

    #[test]
    fn no_cause_is_dropped(plan in nested()) {
        run(async {
            for way in [Way::Group, Way::Retry] {
                let (error, words) = build(&plan).await;
                let error = fail(way, error).await.into_anyhow();
                // anyhow's `{:#?}` is the `Debug` of what it holds.
                for shown in [format!("{error:#}"), format!("{error:#?}")] {
                    let lost = words.iter().find(|word| !shown.contains(*word));
                    assert_eq!(lost, None, "{way:?}: {shown}");
                }
            }
        });
    }

    #[test]
    fn a_string_is_shown_as_it_is_and_has_no_cause(text in text()) {
        run(async {
            let (error, message) = (db_fails(text.clone()).await, format!("task \"db\" failed: {text}"));
            assert_eq!(format!("{error:?}"), message);
            assert_eq!(chain(&error), [message]);
        });
    }
}

/// Fails with `error`, and shows the result in every way.
fn show(error: impl TaskError) {
    let retry = taskgroup::Retry::new().attempts(1);
    let mut error = Some(error);
    let run = retry.run(|| ready(Err::<(), _>(error.take().unwrap())));
    let error = run.now_or_never().unwrap().unwrap_err();
    assert!(!format!("{error:#}{error:?}").is_empty());
}

/// A reader that went over the text again for each piece would take some 10^11 steps here.
#[test]
fn a_megabyte_of_any_repeated_syntax_is_read_in_one_go() {
    let wrappers = [
        "Error { context: \"a\", source: ",
        "Custom { kind: Other, error: ",
    ];
    for piece in SYNTAX.iter().chain(&wrappers) {
        // An escape is only read inside a string.
        let quote = if piece.starts_with('\\') { "\"" } else { "" };
        let [small, large] = [1 << 16, 1 << 20].map(|bytes| {
            let before = heap::allocations();
            show(Verbatim(
                quote.to_owned() + &piece.repeat(bytes / piece.len()),
            ));
            heap::allocations() - before
        });
        assert!(large <= 17 * small, "{piece:?}: {small}, and then {large}");
    }
}

#[tokio::test(start_paused = true)]
async fn printing_a_deeply_nested_error_formats_its_root_once() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    #[derive(thiserror::Error)]
    #[error("root")]
    struct Counted;
    impl Debug for Counted {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            CALLS.fetch_add(1, Relaxed);
            f.write_str("Counted")
        }
    }

    let _log = Log::start();
    let mut error = BoxError::from(Counted);
    for _ in 0..30 {
        error = db_fails(AppError::Boxed(error)).await.into();
    }
    CALLS.store(0, Relaxed);
    assert!(format!("{error:?}").contains("Counted"));
    assert_eq!(CALLS.load(Relaxed), 1);
}
