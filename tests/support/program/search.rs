//! Running many programs, and shrinking those that break a law.
//!
//! The heap, the subscriber and the panic hook are the process's, so searches take turns.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, Once, PoisonError};
use std::time::Instant;

use futures::future::join_all;

use super::steps::Program;
use super::{failures, whole};
use crate::heap;
use crate::support::{Clock, local_runtime, ms, two_workers};

/// Programs on the real clock mostly sleep, so this many run at once.
const AT_ONCE: usize = 100;

/// No step panics through the hook, unless it awaits its own result.
static UNEXPECTED_PANIC: Mutex<Option<String>> = Mutex::new(None);

/// Runs the programs of `seeds`. Panics with the first to break each law, shrunk.
pub(crate) fn search(seeds: Range<u64>, clock: Clock) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    watch_the_process();
    let mut reports = BTreeMap::new();
    let at_once = if clock == Clock::Paused { 1 } else { AT_ONCE };
    for first in seeds.clone().step_by(at_once) {
        let seeds = Vec::from_iter((first..seeds.end).take(at_once));
        let programs = Vec::from_iter(seeds.iter().map(|&seed| Program::of_seed(seed)));
        for ((seed, program), law) in seeds.iter().zip(&programs).zip(run(&programs, clock)) {
            if let Some(law) = law {
                let report = || {
                    format!(
                        "Seed {seed} breaks law {law}, {}",
                        shrink(program, law, clock)
                    )
                };
                reports.entry(law).or_insert_with(report);
            }
        }
    }
    if !reports.is_empty() {
        eprintln!(
            "{}\n",
            Vec::from_iter(reports.values().map(String::as_str)).join("\n\n")
        );
        std::panic::resume_unwind(Box::new("a law was broken"));
    }
}

fn watch_the_process() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        tracing::subscriber::set_global_default(failures::subscriber()).unwrap();
        std::panic::set_hook(Box::new(|panic| {
            let text = panic.to_string();
            if !text.contains("awaited its own") {
                eprintln!("{text}");
                *UNEXPECTED_PANIC.lock().unwrap() = Some(text);
            }
        }));
    });
}

fn shrink(program: &Program, law: &'static str, clock: Clock) -> Program {
    // A paused clock is quicker, and repeats exactly. On workers, several copies try their luck.
    let fails_when_paused = run(std::slice::from_ref(program), Clock::Paused) == [Some(law)];
    let clock = if fails_when_paused {
        Clock::Paused
    } else {
        clock
    };
    let copies = if clock == Clock::Paused { 1 } else { AT_ONCE };
    let began = Instant::now();
    program.clone().shrink(|program| {
        began.elapsed() < ms(120_000)
            && run(&vec![program.clone(); copies], clock).contains(&Some(law))
    })
}

/// The law that each program has broken. Those that ran at once share the blame for a leak.
fn run(programs: &[Program], clock: Clock) -> Vec<Option<&'static str>> {
    // A leak repeats, whereas the spare timers and the statics of a first run do not.
    let mut laws = vec![None; programs.len()];
    for _ in 0..5 {
        let before = heap::all_bytes();
        let shared = run_on_a_new_runtime(programs, clock, &mut laws);
        let shared = shared.or(UNEXPECTED_PANIC
            .lock()
            .unwrap()
            .take()
            .map(|_| "1: nothing panics"));
        laws.iter_mut().for_each(|law| *law = law.or(shared));
        if heap::all_bytes() <= before || laws.iter().any(Option::is_some) {
            return laws;
        }
    }
    vec![Some("2: the heap is back where it was"); programs.len()]
}

/// Returns a law that they have broken together.
fn run_on_a_new_runtime(
    programs: &[Program],
    clock: Clock,
    laws: &mut [Option<&'static str>],
) -> Option<&'static str> {
    let run_all = async {
        let runs = programs
            .iter()
            .map(|it| tokio::spawn(whole::run(it.clone(), clock)));
        for (law, ran) in laws.iter_mut().zip(join_all(runs).await) {
            *law = ran.unwrap_or(Some("1: nothing panics"));
        }
        let alive = || {
            tokio::runtime::Handle::current()
                .metrics()
                .num_alive_tasks()
        };
        let began = tokio::time::Instant::now();
        while alive() > 0 && began.elapsed() < ms(10_000) {
            tokio::time::sleep(ms(5)).await;
        }
        (alive() > 0).then_some("2: no tokio task is alive")
    };
    // A thread keeps spare timers and other caches until it ends.
    std::thread::scope(|scope| {
        let run = scope.spawn(|| match clock {
            Clock::Paused => local_runtime(true).block_on(run_all),
            Clock::Real => two_workers().block_on(run_all),
        });
        run.join().unwrap()
    })
}
