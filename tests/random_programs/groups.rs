//! The steps that use a group or a pool.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use taskgroup::{Error, TaskHandle};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use super::failures::{Fault, receive};
use super::model::{OwnerId, OwnerKind, PieceId, Work};
use super::piece::{Life, PieceFuture};
use super::run::{Runner, or_never};
use super::steps::{Kind, Name, Settings, Step, Task, Wait};
use super::world::{Object, Pool, Reserved};
use crate::support::{Clock, ms, on_drop};

/// The name of a piece's task, or the path of its request.
pub(super) fn name_of(piece: PieceId) -> String {
    format!("/{piece}")
}

/// `TaskBuilder` and `HandleBuilder` have the same methods, and no trait in common.
macro_rules! spawn {
    ($builder:expr, $kind:expr, $future:expr) => {
        match $kind {
            Kind::Plain => $builder.spawn($future),
            Kind::Local => $builder.spawn_local($future),
            Kind::Graceful(grace) => $builder.spawn_graceful(ms(grace), |_| $future),
            Kind::EndlessGrace => $builder.spawn_graceful(Duration::MAX, |_| $future),
            Kind::Blocking => $builder.spawn_blocking(|_| Handle::current().block_on($future)),
        }
    };
}

impl Runner {
    pub(super) fn new_group(&self, name: u8, settings: Settings) {
        let owned = self.world.new_owner(OwnerKind::Group, settings);
        let group = self.builder(settings).build();
        let spawner = (name, group.spawner(), owned.id);
        self.world.table().spawners.push(spawner);
        self.world
            .put(Name::Group(name), Object::Group(group, owned));
    }

    pub(super) fn spawn(&self, group: u8, task: Task, steps: &[Step]) {
        let (builder, owner, _reserved) = match self.world.take(Name::Slot(group)) {
            Some(Object::Slot(slot, reserved)) => (slot, reserved.owner, Some(reserved)),
            _ => match self.world.spawner(group) {
                Some((spawner, owner)) => (spawner.named(""), owner, None),
                None => return,
            },
        };
        let kind = match (task.kind, self.world.clock) {
            (Kind::Blocking, Clock::Paused) => Kind::EndlessGrace,
            (Kind::Local, Clock::Real) => Kind::Plain,
            (kind, _) => kind,
        };
        let life = Life::new(&self.world, owner);
        life.edit(|piece| {
            piece.grace = match kind {
                Kind::Plain | Kind::Local => None,
                Kind::Graceful(grace) => Some(ms(grace)),
                Kind::EndlessGrace | Kind::Blocking => Some(Duration::MAX),
            };
        });
        let (id, builder) = (life.id, builder.named(name_of(life.id)));
        let future = self.maker(owner).part_of(life, steps, task.takes);
        match task.handle {
            Some(name) => {
                let handle = spawn!(builder.with_handle(), kind, future);
                self.note_accepted(id);
                self.world
                    .put(Name::Handle(name), Object::Handle(handle, id));
            }
            None => {
                let task_id = spawn!(builder, kind, future);
                self.note_accepted(id);
                (self.world.table().task_ids).extend(task_id.map(|task_id| (owner, task_id)));
            }
        }
    }

    /// Call once the future has been handed over. One that was refused has been dropped by then.
    pub(super) fn note_accepted(&self, piece: PieceId) {
        let piece = &mut self.world.model().pieces[piece];
        piece.accepted_at = piece.dropped_at.is_none().then(Instant::now);
    }

    pub(super) async fn reserve(&self, group: u8, waits: bool) {
        let Some((spawner, owner)) = self.world.spawner(group) else {
            return;
        };
        let reserved = Reserved::new(&self.world, owner);
        let slot = match waits {
            true => (timeout(self.patience(), spawner.reserve()).await.ok()).and_then(Result::ok),
            false => spawner.try_reserve(),
        };
        if let Some(slot) = slot {
            self.world
                .put(Name::Slot(group), Object::Slot(slot, reserved));
        }
    }

    pub(super) fn set_limit(&self, group: u8, tasks: usize) {
        if let Some((spawner, owner)) = self.world.spawner(group) {
            let mut model = self.world.model();
            let owner = &mut model.owners[owner];
            // A task may start on a slot that it was given under an earlier limit.
            owner.settings.limit = owner.settings.limit.map(|highest| highest.max(tasks));
            owner.new_limit = Some((tasks, Instant::now()));
            drop(model);
            spawner.set_limit(tasks);
        }
    }

    pub(super) fn cancel_group(&self, group: u8) {
        if let Some((spawner, owner)) = self.world.spawner(group) {
            spawner.ctx().cancel();
            self.world.note_stop(owner);
        }
    }

    pub(super) fn cancel_task(&self, group: u8, index: usize) {
        let Some((spawner, owner)) = self.world.spawner(group) else {
            return;
        };
        let ids = self.world.table().task_ids.clone();
        if let Some((_, id)) = ids
            .iter()
            .find(|(its, id)| (*its, id.index()) == (owner, index))
        {
            spawner.cancel_task(*id);
        }
    }

    pub(super) fn cancel_by_handle(&self, handle: &TaskHandle, task: PieceId) {
        let owner = self.world.model().pieces[task].owner;
        let spawners = self.world.table().spawners.clone();
        let is_too_late = (spawners.iter()).any(|its| its.2 == owner && its.1.ctx().is_cancelled());
        handle.cancel();
        let piece = &mut self.world.model().pieces[task];
        piece.is_cancelled_by_its_handle |= piece.is_unfinished() && !is_too_late;
    }

    pub(super) async fn wait(&self, name: u8, wait: Wait) {
        let Some(Object::Group(mut group, owned)) = self.world.take(Name::Group(name)) else {
            return;
        };
        let (owner, spawner) = (owned.id, group.spawner());
        let work = Work::Owner(owner);
        let result = match wait {
            Wait::Plain => {
                self.wait_for(work, async { group.wait().await.map(drop) })
                    .await
            }
            Wait::Timeout(millis) => {
                let wait = async { group.wait_timeout(ms(millis)).await.map(drop) };
                self.wait_for(work, wait).await
            }
            Wait::Shutdown(millis) => {
                self.world.note_stop(owner);
                self.wait_for(work, group.shutdown(ms(millis))).await
            }
            Wait::All => {
                if let Some(results) = self.wait_for(work, group.wait_all()).await {
                    if self.check_results(owner, &results) {
                        self.world
                            .check_all_outcomes(owner, spawner.counts(), &results);
                    }
                }
                return;
            }
            Wait::JoinNext | Wait::TryJoinNext => {
                let next = match wait {
                    Wait::JoinNext => self.wait_for(work, group.join_next()).await,
                    _ => group.try_join_next().map(Some),
                };
                match next {
                    Some(Some(result)) => self.world.collect(owner, &result),
                    // On workers, a spawn may have come since.
                    Some(None) if self.world.clock == Clock::Paused => {
                        self.check_has_ended(work);
                        self.world.check_all_outcomes(owner, spawner.counts(), &[]);
                    }
                    _ => {}
                }
                return self
                    .world
                    .put(Name::Group(name), Object::Group(group, owned));
            }
        };
        self.check_results(owner, result.as_slice());
    }

    /// For all that a finished wait has given. Returns whether it saw every piece to its end.
    pub(super) fn check_results(
        &self,
        owner: OwnerId,
        results: &[Result<(), Error<Fault>>],
    ) -> bool {
        results.iter().for_each(receive);
        let mut errors = results.iter().filter_map(|result| result.as_ref().err());
        let is_whole = errors.all(|error| error.still_running().is_empty());
        if is_whole && !results.is_empty() {
            self.check_has_ended(Work::Owner(owner));
        }
        is_whole
    }

    pub(super) fn new_pool(&self, mut settings: Settings, queue: usize) {
        let workers = *settings.limit.get_or_insert(3);
        let owned = self.world.new_owner(OwnerKind::Pool, settings);
        let pool = (self.builder(settings)).pool(workers, queue, |job: PieceFuture| job);
        self.world
            .put(Name::Pool, Object::Pool(Arc::new((pool, owned))));
    }

    fn pool(&self) -> Option<Arc<Pool>> {
        match self.world.table().objects.get(&Name::Pool)? {
            Object::Pool(pool) => Some(Arc::clone(pool)),
            _ => None,
        }
    }

    pub(super) async fn submit(&self, name: u8, steps: &[Step], waits: bool) {
        let Some(pool) = self.pool() else { return };
        let job = self.maker(pool.1.id).piece(steps);
        let id = job.life.id;
        let ticket = match waits {
            true => pool.0.submit_timeout(job, self.patience()).await,
            false => pool.0.try_submit(job),
        };
        if let Ok(ticket) = ticket {
            self.note_accepted(id);
            self.world
                .put(Name::Ticket(name), Object::Ticket(ticket, id));
        }
    }

    pub(super) async fn run_job(&self, millis: Option<u64>, steps: &[Step]) {
        let Some(pool) = self.pool() else { return };
        let job = self.maker(pool.1.id).piece(steps);
        let id = job.life.id;
        let _leaves = on_drop(|| self.world.model().pieces[id].given_up_at = Some(Instant::now()));
        let mut run = pin!(pool.0.run(job).map(|result| receive(&result)));
        if futures::poll!(&mut run).is_pending() {
            self.note_accepted(id);
            let run = self.wait_for(Work::Piece(id), run);
            _ = timeout(or_never(millis), run).await;
        }
    }

    pub(super) async fn shut_down_pool(&self, millis: u64) {
        let Some(pool) = self.pool() else { return };
        let shutdown = pool.0.shutdown(ms(millis));
        let result = self.wait_for(Work::Owner(pool.1.id), shutdown).await;
        self.check_results(pool.1.id, result.as_slice());
    }
}
