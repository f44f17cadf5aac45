//! Running a whole program, and checking what it has left behind.

use std::mem;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use taskgroup::{OnError, TaskGroup};
use tokio::time::{Instant, sleep, timeout};

use super::failures::{Fault, receive};
use super::model::OwnerKind;
use super::run::Maker;
use super::steps::{Name, Program, Settings};
use super::world::{Object, World};
use crate::support::{Clock, builder, ms};

/// Returns the first law that `program` has broken.
pub(super) async fn run(program: Program, clock: Clock) -> Option<&'static str> {
    let world = World::new(clock);
    let root: TaskGroup<(), Fault> = builder().on_error(OnError::Log).build();
    let kind = match program.is_inside_work {
        true => OwnerKind::Group,
        false => OwnerKind::Future,
    };
    let owner = world.model().add_owner(kind, Settings::default(), &[]);
    let maker = Maker {
        world: Arc::clone(&world),
        owner,
        may_stand_still: false,
    };
    let main = maker.piece(&program.steps);
    let main_id = main.life.id;
    if program.is_inside_work {
        root.spawn(main);
        let has_ended = world.until(|| world.model().pieces[main_id].dropped_at.is_some());
        world.check("1: the program ends", has_ended.await);
    } else {
        match AssertUnwindSafe(main).catch_unwind().await {
            Ok(result) => receive(&result),
            Err(panic) => receive(&panic.downcast_ref::<String>()),
        }
    }

    // What is still running gets some time, and is then stopped.
    sleep(world.time_to_finish()).await;
    world.check_accounts();
    world.check("1: all work ends", world.until(|| world.stop_all()).await);
    world.check_all_resolves().await;
    let mut spawners = Vec::from_iter(
        mem::take(&mut world.table().spawners)
            .into_iter()
            .map(|it| it.1),
    );
    spawners.push(root.spawner());
    let has_ended = timeout(world.time_to_resolve(), root.wait()).await.is_ok();
    world.check("1: the outermost wait resolves", has_ended);
    let is_empty = || {
        spawners
            .iter()
            .all(|it| it.snapshot().children().is_empty())
    };
    world.check("2: no snapshot has a node", world.until(is_empty).await);
    world.check(
        "2: no key is held",
        world.until(|| world.flight.is_empty()).await,
    );

    // On workers, a task may still be on its way to logging its failure.
    let is_all_seen = || world.injected.lock().unwrap().iter().all(|it| it.is_seen());
    world.until(is_all_seen).await;
    for failure in mem::take(&mut *world.injected.lock().unwrap()) {
        (failure.broken_law().into_iter()).for_each(|law| world.check(law, false));
    }
    world.broken_law()
}

impl World {
    fn time_to_finish(&self) -> Duration {
        match self.clock {
            Clock::Paused => ms(150),
            Clock::Real => ms(10),
        }
    }

    /// For work that has ended. On the real clock, it allows for a stall of the machine.
    fn time_to_resolve(&self) -> Duration {
        match self.clock {
            Clock::Paused => ms(1),
            Clock::Real => ms(10_000),
        }
    }

    /// Returns whether the condition came to hold, in more time than any program takes.
    async fn until(&self, mut holds: impl FnMut() -> bool) -> bool {
        let (began, mut step) = (Instant::now(), ms(1));
        while !holds() {
            if began.elapsed() > ms(20_000) || self.broken_law().is_some() {
                return false;
            }
            sleep(step).await;
            step = self.time_to_finish().min(2 * step);
        }
        true
    }

    /// Drops all but the handles and tickets. Returns whether that found nothing left to stop.
    fn stop_all(&self) -> bool {
        let has_ended = (self.model().pieces.iter()).all(|piece| piece.dropped_at.is_some());
        let mut table = self.table();
        let kept = table.objects.split_off(&Name::Handle(0));
        let (others, _scope) = (mem::replace(&mut table.objects, kept), table.scope.take());
        drop(table);
        has_ended && others.is_empty()
    }

    async fn check_all_resolves(&self) {
        let objects = mem::take(&mut self.table().objects);
        for object in objects.into_values() {
            let resolve = async {
                match object {
                    Object::Handle(handle, _) => _ = handle.await,
                    Object::Ticket(ticket, _) => receive(&ticket.await),
                    _ => {}
                }
            };
            let resolved = timeout(self.time_to_resolve(), resolve).await;
            self.check("1: every handle and ticket resolves", resolved.is_ok());
        }
    }
}
