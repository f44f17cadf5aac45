//! In-place calls compile where users write them. rustc can fail to prove such futures `Send`, with
//! "implementation of `FnOnce` is not general enough", so each runs inside `tokio::spawn`.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use axum::extract::State;
use axum::handler::Handler;
use futures::{StreamExt, stream};
use taskgroup::{BoxError, InPlace};

use crate::support::*;

fn in_place() -> InPlace {
    builder().limit(2).in_place()
}

struct Store {
    words: Vec<String>,
}

fn store() -> Store {
    let words = ["", "a", "bb"].map(String::from).into();
    Store { words }
}

impl Store {
    async fn fetch(&self, id: &usize) -> Result<&str, BoxError> {
        tokio::task::yield_now().await;
        Ok(self.words.get(*id).ok_or("no such word")?)
    }

    async fn measure(&self, word: &str) -> anyhow::Result<usize> {
        tokio::task::yield_now().await;
        Ok(word.len())
    }

    /// Every kind of call, with closures that take references.
    async fn every_call(&self, ids: &[usize]) -> Result<String, BoxError> {
        let mut seen = in_place().map(ids, |id| self.fetch(id)).await?;
        let filtered = ids.iter().filter(|id| **id > 1);
        seen.extend(
            in_place()
                .map(filtered, async |id| self.fetch(id).await)
                .await?,
        );
        let words = self.words.iter().filter(|word| !word.is_empty());
        let words = words.map(|word| word.as_str());
        let lengths = in_place().map(words, |word| self.measure(word)).await?;

        let both = (self.fetch(&ids[0]), async { self.fetch(&lengths[1]).await });
        let (first, second) = in_place().try_join(both).await?;
        seen.extend([first, second]);
        seen.push(in_place().race(ids.iter().map(|id| self.fetch(id))).await?);
        seen.push(in_place().hedge(ms(1), 2, || self.fetch(&ids[1])).await?);

        let items = stream::iter(ids).map(|id| id);
        let check = async |id| self.fetch(id).await.map(drop);
        in_place().for_each_stream(items, check).await?;
        let last = in_place().scope(async |scope| {
            let handles = Vec::from_iter(ids.iter().map(|id| scope.spawn(self.fetch(id))));
            Ok(futures::future::join_all(handles).await.concat())
        });
        Ok(format!("{} {}", seen.join(" "), last.await?))
    }
}

const EXPECTED: &str = "a bb bb a bb a bb abb";

#[tokio::test(start_paused = true)]
async fn every_call_borrows_self_and_a_slice_inside_a_spawned_task() {
    let task = tokio::spawn(async { store().every_call(&[1, 2]).await });
    assert_eq!(task.await.unwrap().unwrap(), EXPECTED);
}

#[tokio::test(start_paused = true)]
async fn an_axum_handler_borrows_its_state() {
    async fn handler(State(store): State<Arc<Store>>) -> String {
        let ids = Vec::from([1, 2]);
        let words = in_place().map(ids.iter().filter(|id| **id > 0), |id| store.fetch(id));
        words.await.unwrap().concat() + &store.every_call(&ids).await.unwrap()
    }
    let request = axum::extract::Request::default();
    let body = handler.call(request, Arc::new(store())).await.into_body();
    let body = axum::body::to_bytes(body, 99).await.unwrap();
    assert_eq!(body, format!("abb{EXPECTED}"));
}

#[tokio::test(start_paused = true)]
async fn a_traits_async_method_borrows_self_and_stays_send() {
    trait Lookup: Sync {
        fn one(&self, id: &usize) -> impl Future<Output = Result<usize, BoxError>> + Send;

        fn all(&self, ids: &[usize]) -> impl Future<Output = Result<usize, BoxError>> + Send {
            async move {
                let wanted = ids.iter().filter(|id| **id > 0);
                let each = in_place().map(wanted, |id| self.one(id)).await?;
                let (a, b) = in_place().try_join((self.one(&1), self.one(&2))).await?;
                Ok(each.iter().sum::<usize>() + a + b)
            }
        }
    }
    impl Lookup for Store {
        async fn one(&self, id: &usize) -> Result<usize, BoxError> {
            Ok(in_place().race([self.fetch(id)]).await?.len())
        }
    }
    let task = tokio::spawn(async { store().all(&[0, 1, 2]).await });
    assert_eq!(task.await.unwrap().unwrap(), 6);
}

#[tokio::test(start_paused = true)]
async fn items_borrow_mutably_and_the_closure_keeps_state() {
    let task = tokio::spawn(async {
        let (mut store, mut calls) = (store(), 0);
        let shout = |word: &mut String| {
            calls += 1;
            word.push('!');
            after(1, Ok(()))
        };
        in_place().for_each(store.words.iter_mut(), shout).await?;
        let long = store.words.iter_mut().filter(|word| word.len() > 1);
        let ask = async |word: &mut String| after(1, Ok(())).await.map(|()| word.push('?'));
        in_place().for_each(long, ask).await?;
        anyhow::Ok((store.words.concat(), calls))
    });
    assert_eq!(task.await.unwrap().unwrap(), ("!a!?bb!?".to_owned(), 3));
}

#[tokio::test(start_paused = true)]
async fn a_scopes_task_adds_siblings_that_borrow() {
    let task = tokio::spawn(async {
        let store = &store();
        let word = in_place().scope(async |scope| {
            let same = scope.clone();
            let outer = scope.spawn(async move { Ok(same.spawn(store.fetch(&2)).await) });
            Ok(outer.await.to_owned())
        });
        word.await
    });
    assert_eq!(task.await.unwrap().unwrap(), "bb");
}

#[tokio::test(start_paused = true)]
async fn work_may_hold_an_rc() {
    let log = Rc::new(RefCell::new(Vec::new()));
    let note = async |n: u64| {
        let log = Rc::clone(&log);
        after(n, Ok(())).await.map(|()| log.borrow_mut().push(n))
    };
    in_place().map([1], note).await.unwrap();
    in_place().for_each([2], note).await.unwrap();
    (in_place().for_each_stream(stream::iter([3]), note).await).unwrap();
    in_place().try_join((note(4), note(5))).await.unwrap();
    in_place().race([note(6)]).await.unwrap();
    in_place().hedge(ms(99), 2, || note(7)).await.unwrap();
    in_place().scope(|_| note(8)).await.unwrap();
    assert_eq!(log.take(), Vec::from_iter(1..=8));
}
