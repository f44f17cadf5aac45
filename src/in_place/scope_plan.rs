//! The plan of a scope: first its body, and then the tasks in its queue.

use std::fmt::Debug;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;

use pin_project_lite::pin_project;

use super::incidents::{FailureQueue, TypedFailures};
use super::plan::{Plan, PlanOutput, Position, compact};
use super::scope::{QueuedTask, Scope, TaskFuture, Tasks};
use super::task::{Start, Taken};
use crate::base::{ShrinkIfEmpty, TaskInfo, drop_each};
use crate::work::{HoldsValue, LocalError, Slot, Work};

pin_project! {
    pub(super) struct ScopePlan<'env, B, F, R, E> {
        make_body: Option<B>,
        #[pin]
        body: Slot<F, R>,
        value: Option<R>,
        failures: TypedFailures<E>,
        // Made with the body.
        tasks: Option<ScopeTasks<'env, E>>,
    }
}

/// All that does not depend on the body's types.
struct ScopeTasks<'env, E> {
    scope: Scope<'env, E>,
    /// Taken from the scope's queue, all at once.
    next_up: Tasks<'env, E>,
    /// How many of the queued tasks have been cancelled.
    cancelled: usize,
    /// By slot.
    running: Vec<Slot<TaskFuture<'env, E>, ()>>,
}

impl<B, F, R, E> ScopePlan<'_, B, F, R, E> {
    pub(super) fn new(body: B) -> Self {
        Self {
            make_body: Some(body),
            body: Slot::new(),
            value: None,
            failures: TypedFailures::new(),
            tasks: None,
        }
    }
}

impl<E: Debug + 'static> ScopeTasks<'_, E> {
    fn new(start: &Start<'_>) -> Self {
        let signals = start
            .driver
            .signals()
            .expect("the driver of a scope has its signals");
        let scope = Scope::new(Arc::clone(signals));
        Self {
            scope,
            next_up: Tasks::new(),
            cancelled: 0,
            running: Vec::new(),
        }
    }

    fn take(&mut self, start: &mut Start<'_>) -> Taken {
        loop {
            match self.next_up.pop_front() {
                Some(QueuedTask {
                    index,
                    location,
                    future: Some(future),
                }) => {
                    if self.running.len() <= start.slot {
                        self.running
                            .resize_with(2 * start.slot.max(8) + 1, Slot::new);
                    }
                    self.running[start.slot] = Slot::Running { future };
                    let slot: Pin<&mut Slot<_, _>> = Pin::new(&mut self.running[start.slot]);
                    return start.run(Some((index, location)), slot);
                }
                Some(_) => self.cancelled -= 1,
                None => {
                    self.next_up.shrink_if_empty();
                    let mut queue = self.scope.0.queue.lock();
                    if queue.tasks.is_empty() {
                        // Under the lock that found the queue empty, so that no spawn slips in.
                        queue.is_closed |= start.driver.running() == 0;
                        queue.call_is_waiting = true;
                        return if start.driver.running() == 0 {
                            Taken::Ended
                        } else {
                            Taken::Pending
                        };
                    }
                    mem::swap(&mut queue.tasks, &mut self.next_up);
                }
            }
        }
    }

    fn drop_queued(&mut self, indices: &mut Vec<usize>) {
        let newer = mem::take(&mut self.scope.0.queue.lock().tasks);
        self.next_up.extend(newer);
        let mut queued = Vec::new();
        indices.retain(|index| {
            let found = (self.next_up).binary_search_by_key(index, |task| task.index);
            queued.extend(found.ok().and_then(|at| self.next_up[at].future.take()));
            found.is_err()
        });
        self.cancelled += queued.len();
        if self.cancelled > self.next_up.len() / 2 {
            self.next_up.retain(|task| task.future.is_some());
            self.next_up.shrink_if_empty();
            self.cancelled = 0;
        }
        drop_each(queued);
    }

    fn close(&mut self) -> Vec<TaskInfo> {
        let mut queue = self.scope.0.queue.lock();
        queue.is_closed = true;
        let waiting = self.next_up.iter().chain(&queue.tasks);
        Vec::from_iter(
            waiting
                .filter(|task| task.future.is_some())
                .map(|task| TaskInfo::new(task.index, None, task.location)),
        )
    }
}

impl<'env, B, F, R, E> Plan for ScopePlan<'env, B, F, R, E>
where
    B: FnOnce(Scope<'env, E>) -> F,
    F: Future<Output = Result<R, E>>,
    E: Debug + 'static,
{
    fn take(self: Pin<&mut Self>, start: &mut Start<'_>, _: &mut Context<'_>) -> Taken {
        let this = self.project();
        if let Some(tasks) = this.tasks {
            return tasks.take(start);
        }
        let scope = &this.tasks.insert(ScopeTasks::new(start)).scope;
        let make = this.make_body.take().expect("a body is made once");
        start.make(None, this.body, || make(scope.clone()))
    }

    fn failures(self: Pin<&mut Self>) -> &mut dyn FailureQueue {
        self.project().failures
    }

    fn work(self: Pin<&mut Self>, task: Position) -> Pin<&mut dyn Work<LocalError>> {
        let this = self.project();
        match this.tasks.as_mut().filter(|_| !task.is_body()) {
            Some(tasks) => Pin::<&mut Slot<_, _>>::new(&mut tasks.running[task.slot]),
            None => this.body,
        }
    }

    fn keep_value(self: Pin<&mut Self>, task: Position) {
        if task.is_body() {
            let this = self.project();
            *this.value = this.body.take_value();
        }
    }

    fn compact(self: Pin<&mut Self>, slots: &[usize]) {
        if let Some(tasks) = self.project().tasks {
            compact(&mut tasks.running, slots);
        }
    }

    fn queued(&self) -> usize {
        self.tasks.as_ref().map_or(0, |tasks| {
            tasks.next_up.len() + tasks.scope.0.queue.lock().tasks.len() - tasks.cancelled
        })
    }

    fn drop_queued(self: Pin<&mut Self>, indices: &mut Vec<usize>) {
        if let Some(tasks) = self.project().tasks {
            tasks.drop_queued(indices);
        }
    }

    fn close(self: Pin<&mut Self>) -> Vec<TaskInfo> {
        self.project()
            .tasks
            .as_mut()
            .map_or_else(Vec::new, ScopeTasks::close)
    }

    fn has_input_left(&self) -> bool {
        self.value.is_none()
    }

    fn drop_input(self: Pin<&mut Self>) {
        *self.project().make_body = None;
    }
}

impl<B, F, R, E> PlanOutput for ScopePlan<'_, B, F, R, E> {
    type Output = R;

    fn take_values(self: Pin<&mut Self>) -> R {
        let value = self.project().value.take();
        value.expect("a scope whose body has no value was cut short")
    }
}
