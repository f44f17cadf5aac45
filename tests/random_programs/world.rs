//! All that the pieces of one program share: the table of objects, and the model.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use taskgroup::{
    Ctx, Scope, ScopeHandle, Semaphore, SingleFlight, Spawner, TaskBuilder, TaskGroup, TaskHandle,
    TaskId, Ticket, WorkerPool,
};
use tokio::time::Instant;

use super::failures::{Fault, Injected};
use super::model::{Model, OwnerId, OwnerKind, PieceId};
use super::piece::{PieceFuture, stack};
use super::steps::{Name, Settings};
use crate::support::Clock;

pub(super) struct World {
    pub(super) clock: Clock,
    model: Mutex<Model>,
    /// No object may be dropped under this lock.
    table: Mutex<Table>,
    pub(super) flight: SingleFlight<u8, (), Fault>,
    pub(super) semaphore: Semaphore,
    /// The owner of each key's loads.
    pub(super) keys: [OwnerId; 2],
    pub(super) injected: Mutex<Vec<Injected>>,
    broken_law: Mutex<Option<&'static str>>,
}

#[derive(Default)]
pub(super) struct Table {
    pub(super) objects: BTreeMap<Name, Object>,
    /// Of every group that has been made, with its name. They work wherever the group has gone.
    pub(super) spawners: Vec<(u8, Spawner<(), Fault>, OwnerId)>,
    pub(super) task_ids: Vec<(OwnerId, TaskId)>,
    pub(super) scope: Option<(Scope<'static, Fault>, OwnerId)>,
}

pub(super) type Pool = (WorkerPool<PieceFuture, (), Fault>, Owned);

pub(super) enum Object {
    Future(PieceFuture),
    Slot(TaskBuilder<(), Fault>, Reserved),
    Group(TaskGroup<(), Fault>, Owned),
    Pool(Arc<Pool>),
    Context(Ctx),
    ScopeHandle(ScopeHandle<()>),
    Handle(TaskHandle, PieceId),
    Ticket(Ticket<(), Fault>, PieceId),
}

impl World {
    pub(super) fn new(clock: Clock) -> Arc<Self> {
        let mut model = Model::default();
        let one_at_a_time = Settings {
            limit: Some(1),
            ..Settings::default()
        };
        Arc::new(Self {
            clock,
            keys: [(); 2].map(|()| model.add_owner(OwnerKind::Key, one_at_a_time, &[])),
            model: Mutex::new(model),
            table: Mutex::default(),
            flight: SingleFlight::new(),
            semaphore: Semaphore::new(1),
            injected: Mutex::default(),
            broken_law: Mutex::default(),
        })
    }

    /// Not an assertion: inside a piece, the panic would pass for an injected one.
    pub(super) fn check(&self, law: &'static str, holds: bool) {
        if !holds {
            self.broken_law.lock().unwrap().get_or_insert(law);
        }
    }

    pub(super) fn broken_law(&self) -> Option<&'static str> {
        *self.broken_law.lock().unwrap()
    }

    pub(super) fn model(&self) -> MutexGuard<'_, Model> {
        self.model.lock().unwrap()
    }

    pub(super) fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap()
    }

    pub(super) fn take(&self, name: Name) -> Option<Object> {
        self.table().objects.remove(&name)
    }

    pub(super) fn put(&self, name: Name, object: Object) {
        let replaced = self.table().objects.insert(name, object);
        drop(replaced);
    }

    /// That of the last group to have this name.
    pub(super) fn spawner(&self, name: u8) -> Option<(Spawner<(), Fault>, OwnerId)> {
        let table = self.table();
        let (_, spawner, owner) = table.spawners.iter().rfind(|its| its.0 == name)?;
        Some((spawner.clone(), *owner))
    }

    pub(super) fn new_owner(self: &Arc<Self>, kind: OwnerKind, settings: Settings) -> Owned {
        Owned {
            id: self.model().add_owner(kind, settings, &stack()),
            world: Arc::clone(self),
        }
    }

    pub(super) fn note_stop(&self, owner: OwnerId) {
        (self.model().owners[owner].stopped_at).get_or_insert(Instant::now());
    }
}

/// Lies beside an owner, and tells the model who has dropped it.
pub(super) struct Owned {
    pub(super) id: OwnerId,
    world: Arc<World>,
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.world.model().note_drop(self.id, &stack());
        self.world.note_stop(self.id);
    }
}

/// Lies beside a slot that is reserved or asked for.
pub(super) struct Reserved {
    pub(super) owner: OwnerId,
    world: Arc<World>,
}

impl Reserved {
    pub(super) fn new(world: &Arc<World>, owner: OwnerId) -> Self {
        world.model().owners[owner].reserved.0 += 1;
        let world = Arc::clone(world);
        Self { owner, world }
    }
}

impl Drop for Reserved {
    fn drop(&mut self) {
        let reserved = &mut self.world.model().owners[self.owner].reserved;
        *reserved = (reserved.0 - 1, Some(Instant::now()));
    }
}
