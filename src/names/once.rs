//! Resolving a name for a command, which can wait.

use std::error::Error;

use hickory_resolver::TokioResolver;

use super::locate::Search;
use crate::config::{Hop, Server};

/// The hop's servers in order of preference, from the host's name servers.
pub fn resolve(hop: &Hop) -> Result<Vec<Server>, Box<dyn Error>> {
    let Some(name) = &hop.name else { return Ok(hop.servers.clone()) };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut builder = TokioResolver::builder_tokio()?;
    builder.options_mut().timeout = super::TIMEOUT;
    let search = Search { resolver: &builder.build()?, has_tls: true, trouble: None.into() };
    let servers = runtime.block_on(search.servers(name, hop));
    search.trouble.take().filter(|_| servers.is_empty()).map_or(Ok(servers), |why| Err(why.into()))
}
