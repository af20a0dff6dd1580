//! Which keys can change while the edge runs.

use super::{Config, Error, Hop, Site, rules};

/// The keys that differ and take effect only at a restart.
pub fn needs_restart(old: &Config, new: &Config) -> Vec<&'static str> {
    keep_fixed_keys(old, &mut new.clone())
}

/// What runs after a reload: `new`, but with `old`'s values for the keys that need a restart. This fails if
/// the two do not fit together, as when a new next hop needs a new address.
pub fn take_over(old: &Config, mut new: Config) -> Result<Config, Error> {
    let kept = keep_fixed_keys(old, &mut new).join(", ");
    match rules::check(&new, &mut Vec::new()) {
        Ok(()) => Ok(new),
        Err(problem) => Err(Error(format!("{} (a change to {kept} needs a restart)", problem.title()))),
    }
}

/// Fails if names that cannot be resolved would take the place of servers that work.
pub fn keeps_its_servers(old: &Config, new: &Config) -> Result<(), Error> {
    let has_servers = |hops: &[Hop]| hops.iter().any(|hop| !hop.servers.is_empty());
    for (old, new) in
        [(&old.emergency.ecscf, &new.emergency.ecscf), (&old.core.next_hops, &new.core.next_hops)]
    {
        if let Some(hop) = new.first().filter(|_| has_servers(old) && !has_servers(new)) {
            return Err(Error(format!("{hop} cannot be resolved, and no other server would be left")));
        }
    }
    Ok(())
}

/// Puts the old values back, and names those that differed.
fn keep_fixed_keys(old: &Config, new: &mut Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(name: &'static str, old: &T, new: &mut T) -> Option<&'static str> {
        (std::mem::replace(new, old.clone()) != *old).then_some(name)
    }
    let changed = [
        keep("state_dir", &old.state_dir, &mut new.state_dir),
        keep("port", &old.ports, &mut new.ports),
        keep("workers.cores", &old.workers.cores, &mut new.workers.cores),
        keep("workers.busy_poll", &old.workers.busy_poll, &mut new.workers.busy_poll),
        keep("workers.eal_args", &old.workers.eal_args, &mut new.workers.eal_args),
        keep("sip.port", &old.sip.port, &mut new.sip.port),
        keep_tls_port(old, new),
        keep("sip.node", &old.sip.node, &mut new.sip.node),
        keep("sip.max_registrations", &old.sip.max_registrations, &mut new.sip.max_registrations),
        keep("cluster", &old.cluster, &mut new.cluster),
        keep("ipsec", &old.ipsec, &mut new.ipsec),
        super::lrf::keep_listener(&old.lrf, &mut new.lrf),
        keep("records.megabytes", &old.records, &mut new.records),
        keep("admin.listen", &old.admin, &mut new.admin),
        keep_role("ecscf.listen", &old.ecscf, &mut new.ecscf, |ecscf| &mut ecscf.site),
        keep_role("lrf.sip_listen", &old.redirect, &mut new.redirect, |site| site),
    ];
    changed.into_iter().flatten().collect()
}

/// A role's settings can change, but not whether and where it listens.
fn keep_role<T: Clone>(
    name: &'static str,
    old: &Option<T>,
    new: &mut Option<T>,
    site: fn(&mut T) -> &mut Site,
) -> Option<&'static str> {
    let differs = match (&mut old.clone(), new) {
        (None, None) => false,
        (Some(old), Some(new)) => site(new).keep_sockets(site(old)),
        (old, new) => {
            *new = old.take();
            true
        }
    };
    differs.then_some(name)
}

/// Certificates can change, but not whether and where the edge listens.
fn keep_tls_port(old: &Config, new: &mut Config) -> Option<&'static str> {
    match (&old.tls, &mut new.tls) {
        (None, None) => None,
        (Some(old), Some(new)) => {
            (std::mem::replace(&mut new.port, old.port) != old.port).then_some("tls.port")
        }
        (old, new) => {
            new.clone_from(old);
            Some("tls")
        }
    }
}
