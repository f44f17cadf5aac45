//! The command line.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::{OsStringValueParser, TypedValueParser};
use reqwest::Url;

/// Checks HTTP services concurrently, and exits with 1 if any of those given is not healthy.
#[derive(Parser)]
#[command(
    name = "health_check",
    args_override_self = true,
    allow_negative_numbers = true
)]
pub(crate) struct Args {
    /// How many milliseconds all the checks together may take
    #[arg(long, value_name = "N", default_value = "2000", value_parser = parsed::<u64>())]
    pub(crate) timeout_ms: u64,

    /// How many checks may run at once
    #[arg(long, value_name = "N", default_value = "16", value_parser = parsed::<usize>().try_map(above_zero))]
    pub(crate) limit: usize,

    /// The services to check. With none, it starts a few on loopback and checks those
    #[arg(value_name = "URL", value_parser = parsed::<Url>().try_map(only_http))]
    pub(crate) urls: Vec<Url>,
}

/// Unlike clap's own parsers, this one says which argument is not UTF-8.
fn parsed<T>() -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err: Into<anyhow::Error>> + Clone + Send + Sync + 'static,
{
    OsStringValueParser::new().try_map(|arg| {
        let text = arg.to_str().context("it is not UTF-8")?;
        text.parse::<T>().map_err(Into::<anyhow::Error>::into)
    })
}

fn above_zero(limit: usize) -> Result<usize> {
    ensure!(limit > 0, "it has to be above 0");
    Ok(limit)
}

fn only_http(url: Url) -> Result<Url> {
    let is_http = matches!(url.scheme(), "http" | "https");
    ensure!(is_http, "it is not an http or https URL");
    Ok(url)
}
