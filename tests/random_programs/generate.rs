//! Making the program of a seed. Names and times are few, so that steps often meet.

use fastrand::Rng;
use taskgroup::OnError;

use super::steps::{Call, FanOut, Kind, Name, Parent, Program, Settings, Step, Task, Wait};

const DEEPEST: usize = 4;
const GROUPS: u8 = 3;

struct Generator {
    rng: Rng,
    steps_left: usize,
}

impl Program {
    pub(crate) fn of_seed(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (is_inside_work, steps_left) = (rng.bool(), rng.usize(8..60));
        let mut generator = Generator { rng, steps_left };
        let mut steps = generator.group(0);
        while generator.steps_left > 0 {
            steps.extend(generator.body(0));
        }
        Self {
            is_inside_work,
            steps,
        }
    }
}

impl Generator {
    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn sometimes<T>(&mut self, percent: u8, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.rng.u8(..100) < percent).then(|| make(self))
    }

    fn millis(&mut self) -> u64 {
        self.one_of(&[0, 0, 1, 1, 2, 3, 5, 8])
    }

    fn group_name(&mut self) -> u8 {
        self.rng.u8(..GROUPS)
    }

    fn one_of_two(&mut self) -> u8 {
        self.rng.u8(..2)
    }

    fn any_name(&mut self) -> Name {
        use Name::*;
        let (group, number) = (self.group_name(), self.one_of_two());
        let (often, rarely) = (
            [Group(group), Group(group), Handle(number), Pool],
            [Future, Slot(group), Context, ScopeHandle, Ticket(number)],
        );
        match self.rng.u8(..3) {
            0 => self.one_of(&rarely),
            _ => self.one_of(&often),
        }
    }

    fn settings(&mut self) -> Settings {
        Settings {
            limit: self.sometimes(50, |it| it.one_of(&[1, 1, 2])),
            newest_first_after: self.sometimes(30, Self::millis),
            on_error: self.sometimes(60, |it| it.one_of(&[OnError::Continue, OnError::Log])),
            timeout: self.sometimes(10, Self::millis),
            task_timeout: self.sometimes(15, Self::millis),
            parent: self.sometimes(25, |it| it.one_of(&[Parent::Current, Parent::Shared])),
        }
    }

    fn task(&mut self) -> Task {
        use Kind::*;
        let graceful = Graceful(self.millis());
        Task {
            kind: self.one_of(&[Plain, Plain, Plain, graceful, EndlessGrace, Blocking, Local]),
            handle: self.sometimes(50, Self::one_of_two),
            takes: self.sometimes(10, Self::any_name),
        }
    }

    fn wait(&mut self) -> Wait {
        use Wait::*;
        let time = self.millis();
        self.one_of(&[
            Plain,
            Timeout(time),
            All,
            Shutdown(time),
            JoinNext,
            TryJoinNext,
        ])
    }

    fn fan_out(&mut self) -> FanOut {
        use FanOut::*;
        let spawned = [
            ForEach,
            Map,
            MapStream,
            MapStreamUnordered,
            TryJoin,
            Race,
            Hedge,
            Blocking,
        ];
        let in_place = [InPlaceMap, InPlaceJoin, InPlaceRace, InPlaceHedge, Scope];
        match self.rng.bool() {
            true => self.one_of(&spawned),
            false => self.one_of(&in_place),
        }
    }

    fn body(&mut self, depth: usize) -> Vec<Step> {
        let mut steps = Vec::new();
        for _ in 0..self.rng.usize(..4).min(self.steps_left) {
            match self.rng.u8(..100) {
                0..15 if depth < DEEPEST => steps.extend(self.group(depth)),
                15..19 if depth < DEEPEST => steps.extend(self.pool(depth)),
                19..45 if depth < DEEPEST => steps.push(self.call_with_bodies(depth)),
                _ => {
                    let call = self.plain_call();
                    steps.push(self.step(call, 0, depth));
                }
            }
        }
        steps
    }

    fn step(&mut self, call: Call, bodies: usize, depth: usize) -> Step {
        self.steps_left = self.steps_left.saturating_sub(1);
        let bodies = Vec::from_iter((0..bodies).map(|_| self.body(depth + 1)));
        Step { call, bodies }
    }

    /// A new group and some tasks. It may stay in the table, for any piece to use.
    fn group(&mut self, depth: usize) -> Vec<Step> {
        let (name, settings) = (self.group_name(), self.settings());
        let mut steps = vec![self.step(Call::NewGroup(name, settings), 0, depth)];
        for _ in 0..self.rng.usize(1..4) {
            let spawn = Call::Spawn(name, self.task());
            steps.push(self.step(spawn, 1, depth));
        }
        let (group, wait) = (Name::Group(name), Call::Wait(name, self.wait()));
        let last = self.sometimes(60, |it| {
            it.one_of(&[Call::Hold(group), Call::Drop(group), wait])
        });
        steps.extend(last.map(|call| self.step(call, 0, depth)));
        steps
    }

    fn pool(&mut self, depth: usize) -> Vec<Step> {
        let new = Call::NewPool(self.settings(), self.rng.usize(..3));
        let mut steps = vec![self.step(new, 0, depth)];
        for _ in 0..self.rng.usize(1..4) {
            let (submit, run) = (
                Call::Submit(self.one_of_two()),
                Call::Run(Some(self.millis())),
            );
            let submit = self.one_of(&[submit, submit, run]);
            steps.push(self.step(submit, 1, depth));
        }
        steps
    }

    fn call_with_bodies(&mut self, depth: usize) -> Step {
        let timeout = self.sometimes(40, Self::millis);
        let (call, most_bodies) = match self.rng.u8(..27) {
            0..4 => (Call::Spawn(self.group_name(), self.task()), 2),
            4..12 => (Call::FanOut(self.fan_out(), self.settings()), 3),
            12 => (Call::Submit(self.one_of_two()), 1),
            13 => (Call::TrySubmit(self.one_of_two()), 1),
            14 => (Call::SpawnInScope, 1),
            15 => (Call::Retry(timeout), 1),
            16 => (Call::Supervise(timeout), 1),
            17..19 => (Call::Load(self.one_of(&[0, 0, 1])), 1),
            19..21 => (
                Call::Request(self.sometimes(70, Self::group_name), timeout),
                2,
            ),
            21 => (Call::Within(self.millis()), 1),
            22..24 => (Call::Run(timeout), 1),
            24 => (Call::RetryWith(timeout), 1),
            _ => (Call::Begin, 1),
        };
        let bodies = self.rng.usize(1..=most_bodies);
        self.step(call, bodies, depth)
    }

    fn plain_call(&mut self) -> Call {
        let (handle, ticket) = (self.one_of_two(), self.one_of_two());
        let awaited = [
            Name::Handle(handle),
            Name::Handle(handle),
            Name::Ticket(ticket),
            Name::Future,
            Name::ScopeHandle,
        ];
        match self.rng.u8(..47) {
            0..8 => Call::Sleep(self.millis()),
            8..11 => Call::Fail,
            11 => Call::Panic,
            12..15 => Call::StopSlowly(self.millis()),
            15..17 => Call::PassOnStop(self.millis()),
            17..19 => Call::Hold(self.any_name()),
            19..24 => Call::Drop(self.any_name()),
            24..27 => Call::Cancel(self.any_name()),
            27..31 => Call::Await(self.one_of(&awaited)),
            31..33 => Call::PassOn(Name::Handle(handle)),
            33 => Call::NewContext(self.sometimes(50, Self::millis)),
            34 => Call::Reserve(self.group_name()),
            35 => Call::TryReserve(self.group_name()),
            36 => Call::CancelTask(self.group_name(), self.rng.usize(..3)),
            37 => Call::ShutDownPool(self.millis()),
            38..40 => Call::SetLimit(self.group_name(), self.rng.usize(1..4)),
            40..43 => Call::Acquire(self.millis()),
            _ => Call::Wait(self.group_name(), self.wait()),
        }
    }
}
