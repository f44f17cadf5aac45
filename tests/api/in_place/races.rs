//! Races and hedges.

use std::future::{Ready, ready};
use std::time::Duration;

use taskgroup::ErrorKind;
use tokio::time::Instant;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_first_success_wins_once_the_losers_are_dropped() {
    for count in [3, 40] {
        let (start, alive) = (Instant::now(), Alive::default());
        let entrant = async |item| match item {
            0 => after(1, Err("down")).await,
            2 => after(5, Ok(item)).await,
            _ => hold(alive.guard()).await,
        };
        let mut race = Box::pin(builder().in_place().race((0..count).map(entrant)));
        assert_eq!((&mut race).await.unwrap(), 2);
        assert_eq!((start.elapsed(), alive.count()), (ms(5), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_race_that_nobody_wins_gives_every_failure_in_order_of_time() {
    let entrants = [20, 30, 10].map(|millis| after::<()>(millis, Err("down")));
    let error = builder().in_place().race(entrants).await.unwrap_err();
    assert_eq!(blamed(&error), [2, 0, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_race_of_nothing_fails_as_a_spawned_one_does() {
    let nothing = Vec::<Ready<Done>>::new;
    let error = builder().in_place().race(nothing()).await.unwrap_err();
    let spawned = builder().race(nothing()).await.unwrap_err();
    assert_eq!(error.to_string(), spawned.to_string());
}

#[tokio::test(start_paused = true)]
async fn no_entrant_is_made_after_the_win() {
    let mut items = 0..9;
    let entrants = (&mut items).map(|item| ready(Done::Ok(item)));
    assert_eq!(builder().in_place().race(entrants).await.unwrap(), 0);
    assert_eq!(items.next(), Some(1));
}

/// The winner of a hedge of `attempts`, and the millisecond at which each was made.
async fn hedge(delay: Duration, attempts: &[(u64, Done<u8>)]) -> (Option<u8>, Vec<u128>) {
    let (start, mut starts) = (Instant::now(), Vec::new());
    let attempt = || {
        let (millis, result) = attempts[starts.len()];
        starts.push(start.elapsed().as_millis());
        after(millis, result)
    };
    let call = builder().in_place().hedge(delay, attempts.len(), attempt);
    (call.await.ok(), starts)
}

#[tokio::test(start_paused = true)]
async fn a_hedge_adds_an_attempt_after_each_delay_and_each_failure() {
    let (slow, fails) = ((999, Ok(0)), (3, Err("down")));
    let attempts = [slow, slow, fails, slow, (5, Ok(4)), slow];
    let expected = (Some(4), vec![0, 10, 20, 23, 33]);
    assert_eq!(hedge(ms(10), &attempts).await, expected);
    assert_eq!(hedge(ms(10), &[slow, slow]).await, (Some(0), vec![0, 10]));
    assert_eq!(hedge(ms(10), &[fails, fails]).await, (None, vec![0, 3]));
}

#[tokio::test(start_paused = true)]
async fn a_hedge_with_an_endless_delay_only_replaces_failures() {
    let attempts = [(7, Err("down")), (999, Ok(1)), (1, Ok(2))];
    assert_eq!(hedge(Duration::MAX, &attempts).await, (Some(1), vec![0, 7]));
}

#[tokio::test(start_paused = true)]
async fn a_wide_hedge_keeps_its_pace() {
    let starts = Vec::from_iter((0..40).map(|attempt| attempt * 10));
    assert_eq!(hedge(ms(10), &[(999, Ok(0)); 40]).await, (Some(0), starts));
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_cannot_be_made_is_replaced_at_once() {
    let start = Instant::now();
    let attempt = || -> Ready<Done> { panic!("no attempt") };
    let error = builder().in_place().hedge(ms(10), 3, attempt).await;
    assert_eq!(kinds(&error.unwrap_err()), [ErrorKind::Panicked; 3]);
    assert_eq!(start.elapsed(), ms(0));
}
