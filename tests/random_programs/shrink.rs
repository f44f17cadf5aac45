//! Cutting a program down to the few steps that break a law.

use super::steps::{Call, FanOut, Kind, Program, Settings, Step, Task, Wait};

impl Program {
    /// Makes one simplification after another, for as long as the result `still_fails`.
    pub(super) fn shrink(mut self, mut still_fails: impl FnMut(&Self) -> bool) -> Self {
        while let Some(simpler) = self.simpler().into_iter().find(&mut still_fails) {
            self = simpler;
        }
        self
    }

    fn simpler(&self) -> Vec<Self> {
        let outside = (self.is_inside_work).then(|| (false, self.steps.clone()));
        let bodies = simpler_bodies(&self.steps).into_iter();
        let all = bodies.map(|steps| (self.is_inside_work, steps));
        Vec::from_iter(all.chain(outside).map(|(is_inside_work, steps)| Self {
            is_inside_work,
            steps,
        }))
    }
}

/// Those that lose a whole step come first.
fn simpler_bodies(steps: &[Step]) -> Vec<Vec<Step>> {
    let replace = |at: usize, with: &[Step]| [&steps[..at], with, &steps[at + 1..]].concat();
    let mut all = Vec::from_iter((0..steps.len()).rev().map(|at| replace(at, &[])));
    for (at, step) in steps.iter().enumerate() {
        all.extend(step.bodies.iter().map(|body| replace(at, body)));
        all.extend((simpler_steps(step).into_iter()).map(|step| replace(at, &[step])));
    }
    all
}

fn simpler_steps(step: &Step) -> Vec<Step> {
    let edit = |change: &dyn Fn(&mut Step)| {
        let mut step = step.clone();
        change(&mut step);
        step
    };
    let mut all = Vec::new();
    for (at, body) in step.bodies.iter().enumerate() {
        if step.bodies.len() > 1 {
            all.push(edit(&|it| _ = it.bodies.remove(at)));
        }
        let bodies = simpler_bodies(body).into_iter();
        all.extend(bodies.map(|body| edit(&|it| it.bodies[at] = body.clone())));
    }
    let calls = simpler_calls(step.call).into_iter();
    all.extend((calls.filter(|call| *call != step.call)).map(|call| edit(&|it| it.call = call)));
    all
}

/// Some may be the same as `call`.
fn simpler_calls(call: Call) -> Vec<Call> {
    use Call::*;
    match call {
        Panic => vec![Fail],
        StopSlowly(millis) | PassOnStop(millis) | Acquire(millis) => vec![Sleep(millis)],
        PassOn(name) => vec![Await(name)],
        Hold(name) => vec![Drop(name)],
        NewGroup(name, settings) => simpler_settings(settings, |it| NewGroup(name, it)),
        NewPool(settings, queue) => simpler_settings(settings, |it| NewPool(it, queue)),
        FanOut(kind, settings) => {
            let mut all = simpler_settings(settings, |it| FanOut(kind, it));
            all.push(FanOut(self::FanOut::ForEach, settings));
            all
        }
        Spawn(group, task) => {
            let (kind, handle, takes) = (Kind::Plain, None, None);
            let tasks = [
                Task { kind, ..task },
                Task { handle, ..task },
                Task { takes, ..task },
            ];
            tasks.map(|task| Spawn(group, task)).into()
        }
        Wait(group, _) => vec![Wait(group, self::Wait::Plain)],
        Retry(_) => vec![Retry(None)],
        RetryWith(timeout) => vec![Retry(timeout)],
        Run(_) => vec![Run(None)],
        Supervise(_) => vec![Supervise(None)],
        Request(group, timeout) => vec![Request(None, timeout), Request(group, None)],
        _ => Vec::new(),
    }
}

fn simpler_settings(settings: Settings, call: impl Fn(Settings) -> Call) -> Vec<Call> {
    let resets: [fn(&mut Settings); 6] = [
        |it| it.limit = None,
        |it| it.newest_first_after = None,
        |it| it.on_error = None,
        |it| it.timeout = None,
        |it| it.task_timeout = None,
        |it| it.parent = None,
    ];
    Vec::from_iter(resets.map(|reset| {
        let mut settings = settings;
        reset(&mut settings);
        call(settings)
    }))
}
