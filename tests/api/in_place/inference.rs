//! Shapes that users write compile with no odd annotations. Each runs inside `tokio::spawn`.

use std::collections::HashMap;
use std::io;

use anyhow::Context;
use futures::{FutureExt, StreamExt, stream};
use taskgroup::{BoxError, Ctx, InPlace, Retry, TaskGroup};
use tokio::task::yield_now;

fn in_place() -> InPlace {
    TaskGroup::builder().limit(2).in_place()
}

async fn boxed(word: &str) -> Result<usize, BoxError> {
    yield_now().await;
    Ok(word.len())
}

async fn any(word: &str) -> anyhow::Result<usize> {
    Ok(io(word).await?)
}

async fn io(word: &str) -> io::Result<usize> {
    yield_now().await;
    Ok(word.len())
}

/// Makes a test whose body must be `Send`, may use `?`, and gives lengths that add up to 6.
macro_rules! compiles {
    ($name:ident, |$words:ident| $body:block) => {
        #[tokio::test(start_paused = true)]
        async fn $name() {
            async fn run($words: &[String]) -> Result<Vec<usize>, BoxError> {
                Ok($body)
            }
            let task = tokio::spawn(async { run(&["a", "bb", "ccc"].map(String::from)).await });
            assert_eq!(task.await.unwrap().unwrap().iter().sum::<usize>(), 6);
        }
    };
}

compiles!(an_async_closure_with_no_parameter_type, |words| {
    in_place()
        .map(words, async |word| boxed(word).await)
        .await?
});

compiles!(an_async_closure_with_a_parameter_type, |words| {
    in_place()
        .map(words, async |word: &String| boxed(word).await)
        .await?
});

compiles!(
    an_async_closure_that_calls_a_method_of_its_parameter,
    |words| {
        in_place()
            .map(words, async |word| boxed(word.trim()).await)
            .await?
    }
);

compiles!(an_async_closure_that_is_bound_first, |words| {
    let measure = async |word: &String| boxed(word).await;
    in_place().map(words, measure).await?
});

compiles!(a_function_that_takes_a_reference, |words| {
    in_place()
        .map(words.iter().map(String::as_str), boxed)
        .await?
});

compiles!(
    a_block_that_uses_the_question_mark_with_a_boxed_error,
    |words| {
        let call = in_place().map(words, |word| async move {
            Ok::<_, BoxError>(io(word).await? + boxed("").await?)
        });
        call.await?
    }
);

compiles!(a_block_that_uses_the_question_mark_with_anyhow, |words| {
    let call = in_place().map(words, async |word| {
        anyhow::Ok(any(word).await.context("measuring")?)
    });
    call.await?
});

compiles!(a_hash_maps_entries, |words| {
    let table: HashMap<&str, String> = words.iter().map(|word| (&**word, word.clone())).collect();
    let entries = table.iter().filter(|(key, _)| !key.is_empty());
    in_place().map(entries, |(_, word)| io(word)).await?
});

compiles!(a_hash_maps_values_borrowed_mutably, |words| {
    let mut table: HashMap<_, _> = words.iter().map(|word| (word, 0)).collect();
    let fill = in_place().for_each(&mut table, async |(word, length)| {
        *length = io(word).await?;
        io::Result::Ok(())
    });
    fill.await?;
    table.into_values().collect()
});

compiles!(chunks, |words| {
    in_place()
        .map(words.chunks(2), async |chunk| any(&chunk.concat()).await)
        .await?
});

compiles!(flat_map, |words| {
    let letters = words
        .iter()
        .flat_map(|word| word.split_inclusive(char::is_alphabetic));
    in_place().map(letters, boxed).await?
});

// rustc cannot prove that `Peekable` over such a closure is `Send` in any async block. The docs
// say to box the call.
compiles!(
    a_boxed_call_over_an_input_that_rustc_cannot_prove_send,
    |words| {
        let items = words.iter().map(|word| word.as_str()).peekable();
        in_place().map(items, boxed).boxed().await?
    }
);

compiles!(a_stream_with_closures_that_take_references, |words| {
    let lengths = std::sync::Mutex::new(Vec::new());
    let items = stream::iter(words).filter(|word| std::future::ready(!word.is_empty()));
    let items = items.map(|word| word.as_str());
    let call = in_place().for_each_stream(items, async |word| {
        let length = boxed(word).await?;
        lengths.lock().unwrap().push(length);
        Ok::<_, BoxError>(())
    });
    call.await?;
    lengths.into_inner()?
});

compiles!(a_map_inside_a_map, |words| {
    let call = in_place().map(words.chunks(2), |chunk| {
        in_place().map(chunk, |word| boxed(word))
    });
    call.await?.concat()
});

compiles!(a_join_of_other_calls, |words| {
    let map = in_place().map(&words[..1], |word| boxed(word));
    let race = in_place().race(words[1..2].iter().map(|word| boxed(word)));
    let hedge = in_place().hedge(std::time::Duration::MAX, 2, async || boxed(&words[2]).await);
    let (first, second, third) = in_place().try_join((map, race, hedge)).await?;
    vec![first[0], second, third]
});

compiles!(a_join_of_blocks_of_which_one_names_the_error, |words| {
    let first = async { Ok(io(&words[0]).await? + io(&words[1]).await?) };
    let (first, second) = in_place().try_join((first, boxed(&words[2]))).await?;
    vec![first, second]
});

compiles!(a_scope_inside_a_map, |words| {
    let call = in_place().map(words, |word| {
        in_place().scope(async move |scope| Ok(scope.spawn(boxed(word)).await))
    });
    call.await?
});

compiles!(a_map_inside_a_scopes_task, |words| {
    let call = in_place().scope(async |scope| {
        let lengths = scope.spawn(async {
            let wanted = words.iter().filter(|word| !word.is_empty());
            Ok(in_place().map(wanted, |word| boxed(word)).await?)
        });
        boxed("").await?;
        Ok::<_, BoxError>(lengths.await)
    });
    call.await?
});

compiles!(a_scope_whose_body_is_a_block, |words| {
    let call = in_place().scope(|scope| async move {
        let handles = words.iter().map(|word| scope.spawn(any(word)));
        Ok(futures::future::join_all(handles).await)
    });
    call.await?
});

compiles!(a_scope_that_names_its_type, |words| {
    let call = in_place().scope(async |scope: taskgroup::Scope<'_>| {
        let first = scope.spawn(async { Ok(io(&words[0]).await?) });
        Ok(vec![first.await, io(&words[1..].concat()).await?])
    });
    call.await?
});

compiles!(buffer_unordered_over_a_scopes_handles, |words| {
    let call = in_place().scope(async |scope| {
        let handles = stream::iter(words).map(|word| scope.spawn(boxed(word)));
        Ok(handles.boxed().buffer_unordered(2).collect().await)
    });
    call.await?
});

compiles!(inside_a_groups_task, |words| {
    let (group, words): (TaskGroup<_>, _) = (TaskGroup::new(), words.to_vec());
    group.spawn(async move {
        let call = TaskGroup::builder().parent(Ctx::current()).in_place();
        Ok(call.map(&words, |word| boxed(word)).await?)
    });
    group.wait().await?.concat()
});

compiles!(inside_a_retry, |words| {
    let wanted = || words.iter().filter(|word| !word.is_empty());
    Retry::new()
        .run(|| in_place().map(wanted(), |word| boxed(word)))
        .await?
});

compiles!(around_a_retry, |words| {
    let retry = Retry::new();
    in_place()
        .map(words, |word| retry.run(|| boxed(word)))
        .await?
});

compiles!(a_trait_object_and_boxed_futures, |words| {
    type Measure =
        dyn for<'a> Fn(&'a str) -> futures::future::BoxFuture<'a, io::Result<usize>> + Send + Sync;
    let backends: [Box<Measure>; 1] = [Box::new(|word| Box::pin(io(word)))];
    let word = words.concat();
    in_place().map(&backends, |backend| backend(&word)).await?
});
