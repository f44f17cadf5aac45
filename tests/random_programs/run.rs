//! Running a piece's steps. `groups` and `calls` have those that start other pieces.

use std::panic::resume_unwind;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::{Builder, Ctx};
use tokio::time::{Instant, timeout};

use super::failures::{Fault, Injected, receive};
use super::model::{OwnerId, OwnerKind, Work};
use super::piece::{Life, PieceFuture, stack};
use super::steps::{Call, Name, Parent, Settings, Step};
use super::world::{Object, World};
use crate::support::{Clock, builder, ms, on_drop, pause};

pub(super) type Ran = Result<(), Fault>;

/// The state of one piece's steps.
pub(super) struct Runner {
    pub(super) world: Arc<World>,
    /// The lock only makes it `Sync`.
    held: Mutex<Vec<Object>>,
    /// It is a part of a future that may lie in the table, where nobody polls it.
    may_stand_still: bool,
}

/// Makes the pieces of one owner.
#[derive(Clone)]
pub(super) struct Maker {
    pub(super) world: Arc<World>,
    pub(super) owner: OwnerId,
    pub(super) may_stand_still: bool,
}

impl Maker {
    pub(super) fn piece(&self, steps: &[Step]) -> PieceFuture {
        self.part_of(Life::new(&self.world, self.owner), steps, None)
    }

    pub(super) fn part_of(
        &self,
        life: Arc<Life>,
        steps: &[Step],
        takes: Option<Name>,
    ) -> PieceFuture {
        let mut runner = Runner {
            world: Arc::clone(&self.world),
            held: Vec::from_iter(takes.and_then(|name| self.world.take(name))).into(),
            may_stand_still: self.may_stand_still,
        };
        let steps = steps.to_vec();
        PieceFuture::new(life, async move { runner.run(&steps).await }.boxed())
    }
}

impl Runner {
    pub(super) fn run<'a>(&'a mut self, steps: &'a [Step]) -> BoxFuture<'a, Ran> {
        Box::pin(async move {
            for step in steps {
                self.step(step).await?;
                self.world.check_accounts();
            }
            Ok(())
        })
    }

    async fn step(&mut self, Step { call, bodies }: &Step) -> Ran {
        match *call {
            Call::Sleep(millis) => pause(ms(millis)).await,
            Call::Fail => return Err(self.inject(false)),
            // Without the panic hook, which would print.
            Call::Panic => resume_unwind(Box::new(format!("{:?}", self.inject(true)))),
            Call::StopSlowly(millis) => {
                _ = timeout(self.patience(), Ctx::current().cancelled()).await;
                pause(ms(millis)).await;
            }
            Call::PassOnStop(millis) => Ctx::current().run(pause(ms(millis))).await?,
            Call::Acquire(millis) => self.acquire(millis).boxed().await,
            Call::Within(millis) => {
                let ran = timeout(ms(millis), self.run(&bodies[0])).await;
                ran.unwrap_or(Ok(()))?;
            }
            Call::Hold(name) => self.held.get_mut().unwrap().extend(self.world.take(name)),
            Call::Drop(name) => drop(self.world.take(name)),
            Call::Cancel(name) => self.cancel(name),
            Call::Await(name) => _ = self.await_object(name).await,
            Call::PassOn(name) => self.await_object(name).await?,
            Call::NewContext(millis) => {
                let ctx = Ctx::new().with_timeout(or_never(millis));
                self.world.put(Name::Context, Object::Context(ctx));
            }
            Call::NewGroup(name, settings) => self.new_group(name, settings),
            Call::Spawn(group, task) => bodies.iter().for_each(|it| self.spawn(group, task, it)),
            Call::Reserve(group) => self.reserve(group, true).await,
            Call::TryReserve(group) => self.reserve(group, false).await,
            Call::CancelTask(group, index) => self.cancel_task(group, index),
            Call::SetLimit(group, tasks) => self.set_limit(group, tasks),
            Call::Wait(group, wait) => self.wait(group, wait).boxed().await,
            Call::NewPool(settings, queue) => self.new_pool(settings, queue),
            Call::Submit(ticket) => self.submit(ticket, &bodies[0], true).await,
            Call::TrySubmit(ticket) => self.submit(ticket, &bodies[0], false).await,
            Call::Run(millis) => self.run_job(millis, &bodies[0]).boxed().await,
            Call::ShutDownPool(millis) => self.shut_down_pool(millis).boxed().await,
            Call::FanOut(kind, settings) => self.fan_out(kind, settings, bodies).await,
            Call::SpawnInScope => self.spawn_in_scope(&bodies[0]),
            Call::Retry(millis) | Call::RetryWith(millis) | Call::Supervise(millis) => {
                self.retry(*call, millis, &bodies[0]).await;
            }
            Call::Load(key) => self.load(key, &bodies[0]).boxed().await,
            Call::Request(group, millis) => self.request(group, millis, bodies).await,
            Call::Begin => self.begin(&bodies[0]).await,
        }
        Ok(())
    }

    pub(super) fn maker(&self, owner: OwnerId) -> Maker {
        let kind = self.world.model().owners[owner].kind;
        Maker {
            world: Arc::clone(&self.world),
            owner,
            may_stand_still: self.may_stand_still && kind.runs_in_its_caller(),
        }
    }

    pub(super) fn may_stand_still(&self) -> bool {
        self.may_stand_still
    }

    pub(super) fn builder(&self, settings: Settings) -> Builder {
        let parent = settings.parent.and_then(|parent| match parent {
            Parent::Current => Some(Ctx::current()),
            Parent::Shared => match self.world.table().objects.get(&Name::Context) {
                Some(Object::Context(ctx)) => Some(ctx.clone()),
                _ => None,
            },
        });
        let all = parent.into_iter().fold(builder(), Builder::parent);
        let all = settings.limit.into_iter().fold(all, Builder::limit);
        let wait = settings.newest_first_after.map(ms);
        let all = wait.into_iter().fold(all, Builder::newest_first_after);
        let all = settings.on_error.into_iter().fold(all, Builder::on_error);
        let all = settings
            .timeout
            .map(ms)
            .into_iter()
            .fold(all, Builder::timeout);
        (settings.task_timeout.map(ms).into_iter()).fold(all, Builder::task_timeout)
    }

    /// A program can make any wait impossible, so each ends by this timeout.
    pub(super) fn patience(&self) -> Duration {
        match self.world.clock {
            Clock::Paused => ms(100),
            Clock::Real => ms(25),
        }
    }

    /// Awaits `future`, which has to resolve as soon as `work` has ended.
    pub(super) async fn wait_for<F: Future>(&self, work: Work, future: F) -> Option<F::Output> {
        let began = Instant::now();
        let own = match work {
            Work::Owner(owner) => {
                let mut model = self.world.model();
                model.note_use(owner, &stack());
                Vec::from_iter(stack().iter().map(|&piece| model.pieces[piece].owner))
            }
            Work::Piece(_) => Vec::new(),
        };
        let output = timeout(self.patience(), future).await.ok();
        if self.world.clock == Clock::Paused && !self.may_stand_still && Instant::now() > began {
            let model = self.world.model();
            let is_kept_open = matches!(work, Work::Owner(owner) if model.reserved(owner) > 0);
            let is_late = !is_kept_open && model.had_ended(work, &own);
            (self.world).check("1: a wait resolves when its work has ended", !is_late);
        }
        output
    }

    pub(super) fn check_has_ended(&self, work: Work) {
        let has_ended = self.world.model().surely_unfinished(work).is_empty();
        (self.world).check("1: a wait lasts until its work has ended", has_ended);
    }

    fn inject(&self, is_panic: bool) -> Fault {
        let (model, stack) = (self.world.model(), stack());
        // A retry logs a failure and may return it too, and a load's callers share one.
        let is_shared = (stack.iter().take(if is_panic { usize::MAX } else { 1 })).any(|&piece| {
            matches!(
                model.kind_of_owner(piece),
                OwnerKind::Retry | OwnerKind::Key
            )
        });
        // The layer's own answer replaces an error that comes late.
        let may_be_replaced = !is_panic && model.pieces[stack[0]].is_request;
        drop(model);
        let may_be_late = || {
            self.world.clock == Clock::Real || self.may_stand_still || {
                Ctx::current().remaining() == Some(Duration::ZERO)
            }
        };
        let least = usize::from(!(may_be_replaced && may_be_late()));
        let (injected, fault) = Injected::new(least..=if is_shared { usize::MAX } else { 1 });
        self.world.injected.lock().unwrap().push(injected);
        fault
    }

    async fn acquire(&self, millis: u64) {
        let (world, piece) = (&self.world, stack()[0]);
        world.model().pieces[piece].is_acquiring = true;
        let acquiring = on_drop(|| world.model().pieces[piece].is_acquiring = false);
        let _permit = world.semaphore.acquire_timeout(self.patience()).await;
        drop(acquiring);
        pause(ms(millis)).await;
    }

    fn cancel(&self, name: Name) {
        if let Name::Group(name) = name {
            return self.cancel_group(name);
        }
        match self.world.take(name) {
            Some(Object::ScopeHandle(handle)) => handle.cancel(),
            Some(object) => {
                match &object {
                    Object::Context(ctx) => ctx.cancel(),
                    Object::Handle(handle, task) => self.cancel_by_handle(handle, *task),
                    _ => {}
                }
                self.world.put(name, object);
            }
            None => {}
        }
    }

    /// Gives the error of a handle. An object that does not resolve goes back to the table.
    async fn await_object(&self, name: Name) -> Ran {
        let Some(mut object) = self.world.take(name) else {
            return Ok(());
        };
        let resolved = match &mut object {
            Object::Handle(handle, task) => {
                let is_own = stack().contains(task);
                let value = self.wait_for(Work::Piece(*task), handle).await;
                (self.world).check("1: awaiting one's own handle panics", !is_own);
                value.map(|value| {
                    self.check_has_ended(Work::Piece(*task));
                    Ok(value?)
                })
            }
            Object::Ticket(ticket, job) => {
                let is_own = stack().contains(job);
                let result = self.wait_for(Work::Piece(*job), ticket).await;
                (self.world).check("1: awaiting one's own ticket panics", !is_own);
                result.map(|result| Ok(receive(&result)))
            }
            Object::ScopeHandle(handle) => timeout(self.patience(), handle).await.ok().map(Ok),
            Object::Future(future) => {
                let owner = self.world.model().pieces[future.life.id].owner;
                // The calls inside it now hand the groups that they have dropped to this piece.
                self.world.model().note_drop(owner, &stack());
                let result = timeout(self.patience(), future).await.ok();
                result.map(|result| Ok(receive(&result)))
            }
            _ => None,
        };
        resolved.unwrap_or_else(|| {
            self.world.put(name, object);
            Ok(())
        })
    }

    async fn begin(&self, steps: &[Step]) {
        let owner =
            (self.world.model()).add_owner(OwnerKind::Future, Settings::default(), &stack());
        let maker = Maker {
            may_stand_still: true,
            ..self.maker(owner)
        };
        let mut future = maker.piece(steps);
        match futures::poll!(&mut future) {
            std::task::Poll::Ready(result) => receive(&result),
            std::task::Poll::Pending => self.world.put(Name::Future, Object::Future(future)),
        }
    }
}

pub(super) fn or_never(millis: Option<u64>) -> Duration {
    millis.map_or(Duration::MAX, ms)
}
