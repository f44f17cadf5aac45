//! The manual's example needs no annotation but the type of `stages`.

use std::io;

use taskgroup::{Ctx, Lifecycle, Retry, Stages};
use tokio::time::sleep;

use super::timeline::GRACE;

macro_rules! the_example {
    ($module:ident, $stages:ty, $error:ty) => {
        mod $module {
            use super::*;

            #[derive(Clone)]
            struct Db;

            impl Db {
                async fn connect() -> io::Result<Self> {
                    Ok(Self)
                }

                async fn close(self) -> Result<(), $error> {
                    Ok(())
                }
            }

            async fn consume(_: Db, ctx: Ctx) -> Result<(), $error> {
                Err(ctx.cancelled().await.into())
            }

            async fn serve(ctx: Ctx) -> Result<(), $error> {
                Ok(ctx.run(std::future::pending()).await?)
            }

            #[tokio::test(start_paused = true)]
            async fn the_example_runs_inside_a_spawned_task() {
                let service = tokio::spawn(async {
                    Lifecycle::new()
                        .run(sleep(GRACE), async |stages: $stages| {
                            let db = Db::connect().await?;
                            stages.on_stop("db", GRACE, db.clone().close());
                            stages.add("jobs").spawn_graceful(GRACE, async move |ctx| {
                                Ok(Retry::new()
                                    .supervise(ctx, |ctx| consume(db.clone(), ctx))
                                    .await?)
                            });
                            stages.add("http").spawn_graceful(GRACE, serve);
                            Ok(())
                        })
                        .await?;
                    Ok::<(), $error>(())
                });
                service.await.unwrap().unwrap();
            }

            #[tokio::test(start_paused = true)]
            async fn start_may_be_a_function_or_borrow_inside_a_spawned_task() {
                async fn start(stages: $stages) -> Result<(), $error> {
                    stages.add("http").spawn_graceful(GRACE, serve);
                    Ok(())
                }
                let service = tokio::spawn(Lifecycle::new().run(sleep(GRACE), start));
                service.await.unwrap().unwrap();

                let service = tokio::spawn(async {
                    let names = vec!["a".to_owned(), "b".to_owned()];
                    let start = async |stages: $stages| {
                        for name in &names {
                            Db::connect().await?;
                            stages.add(name.clone()).spawn_graceful(GRACE, serve);
                        }
                        Ok(())
                    };
                    Lifecycle::new().run(sleep(GRACE), start).await
                });
                service.await.unwrap().unwrap();
            }
        }
    };
}

the_example!(with_box_error, Stages, taskgroup::BoxError);
the_example!(with_anyhow, Stages<anyhow::Error>, anyhow::Error);
the_example!(with_io_error, Stages<io::Error>, io::Error);
