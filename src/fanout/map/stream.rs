//! A map whose results are a stream.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::panic::Location;
use std::task::{Context, Poll, ready};

use futures::{Stream, stream};
use tokio::task::coop;

use super::driver::Consumer;
use super::items::{Finished, SpawnedMap};
use crate::base::drop_each;
use crate::error::{Error, LogOnDrop};
use crate::group::Builder;
use crate::work::OnError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Input,
    Completion,
}

enum ResultSlot<U, E> {
    /// The item has not finished.
    Awaited,
    /// It failed, and the group has the failure.
    Skipped,
    Filled(Result<U, LogOnDrop<E>>),
}

/// Results that wait for the consumer, from the next to be yielded.
struct Results<U, E> {
    slots: VecDeque<ResultSlot<U, E>>,
    order: Order,
    /// The index of the item at the front.
    front: usize,
}

impl<U, E> Results<U, E> {
    fn insert(&mut self, index: usize, result: Option<Result<U, LogOnDrop<E>>>) {
        let position = match self.order {
            Order::Input => index - self.front,
            Order::Completion => self.slots.len(),
        };
        if self.slots.len() <= position {
            self.slots.resize_with(position + 1, || ResultSlot::Awaited);
        }
        self.slots[position] = result.map_or(ResultSlot::Skipped, ResultSlot::Filled);
    }

    fn pop(&mut self) -> Option<Result<U, Error<E>>> {
        while !matches!(self.slots.front()?, ResultSlot::Awaited) {
            self.front += 1;
            if let ResultSlot::Filled(result) = self.slots.pop_front()? {
                return Some(result.map_err(LogOnDrop::deliver));
            }
        }
        None
    }

    /// Once nothing more will come: values behind a gap go, so that those yielded are a prefix.
    fn close(&mut self) {
        let gap = self
            .slots
            .iter()
            .position(|slot| matches!(slot, ResultSlot::Awaited));
        for slot in self.slots.split_off(gap.unwrap_or(self.slots.len())) {
            match slot {
                ResultSlot::Filled(Err(_)) => self.slots.push_back(slot),
                other => drop_each([other]),
            }
        }
    }
}

impl<U, E> Drop for Results<U, E> {
    fn drop(&mut self) {
        drop_each(self.slots.drain(..));
    }
}

pub(super) fn map_stream<S, I, U, E, F, Fut>(
    builder: Builder,
    input: S,
    work: F,
    order: Order,
    location: &'static Location<'static>,
) -> impl Stream<Item = Result<U, Error<E>>> + Unpin
where
    S: Stream<Item = I>,
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    F: Fn(I) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<U, E>> + Send + 'static,
{
    let failure_is_a_gap = order == Order::Input && builder.settings.on_error == OnError::Cancel;
    let mut unstarted = Some((builder, input, work));
    let mut running = None;
    let mut waiting = Results {
        slots: VecDeque::new(),
        order,
        front: 0,
    };
    let (mut finished, mut last) = (Vec::<Finished<U, E>>::new(), None);

    let mut advance = move |cx: &mut Context<'_>| {
        if let Some((builder, input, work)) = unstarted.take() {
            running = Some(SpawnedMap::new(
                builder,
                input,
                work,
                (Consumer::Stream, Vec::new()),
                location,
            ));
        }
        let mut collect =
            |map: &mut SpawnedMap<S, I, _, F>, waiting: &mut Results<U, E>, cx: &Context<'_>| {
                map.collect(|sink| std::mem::swap(sink, &mut finished), cx);
                for (index, result) in finished.drain(..) {
                    if result.is_some() || !failure_is_a_gap {
                        waiting.insert(index, result);
                    }
                }
            };
        if let Some(map) = &mut running {
            let mut next = waiting.pop();
            if next.is_none() {
                collect(map, &mut waiting, cx);
                next = waiting.pop();
            }
            map.driver.released = waiting.front;
            if next.is_none() || map.driver.reads_ahead() {
                map.feed(cx);
            }
            if next.is_some() {
                return Poll::Ready(next);
            }
            let result = ready!(map.driver.poll_end(cx));
            collect(map, &mut waiting, cx);
            waiting.close();
            running = None;
            last = result.err().map(|error| LogOnDrop::new(error.typed()));
        }
        Poll::Ready(waiting.pop().or_else(|| Some(Err(last.take()?.deliver()))))
    };
    let budgeted = move |cx: &mut Context<'_>| {
        let budget = ready!(coop::poll_proceed(cx));
        let next = ready!(advance(cx));
        budget.made_progress();
        Poll::Ready(next)
    };
    stream::poll_fn(budgeted)
}
