//! The HTTP client.

use std::env;

use reqwest::{Client, NoProxy, Proxy};

/// Honours the environment's proxies, except for loopback: a proxy would check its own.
pub(crate) fn client() -> reqwest::Result<Client> {
    let var = |name: &str| {
        env::var(name.to_uppercase())
            .or_else(|_| env::var(name))
            .unwrap_or_default()
    };
    let direct = format!(
        "localhost,127.0.0.0/8,::1,::ffff:127.0.0.0/104,{}",
        var("no_proxy")
    );
    let proxies = [
        Proxy::http(var("http_proxy")),
        Proxy::https(var("https_proxy")),
        Proxy::all(var("all_proxy")),
    ];
    let mut builder = Client::builder().no_proxy();
    for proxy in proxies.into_iter().flatten() {
        builder = builder.proxy(proxy.no_proxy(NoProxy::from_string(&direct)));
    }
    builder.build()
}
