//! From a hop's name to its servers: NAPTR, then SRV, then addresses (RFC 3263 §4).

use std::cell::Cell;
use std::cmp::Reverse;
use std::net::SocketAddr;

use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{RData, RecordType};

use crate::config::{Hop, Server};
use crate::sip::Transport;

const MOST_SERVERS: usize = 16;
/// Each transport's NAPTR service and SRV prefix, in the order that counts where there is no NAPTR record.
const SERVICES: [(Transport, &str, &str); 3] = [
    (Transport::Udp, "SIP+D2U", "_sip._udp"),
    (Transport::Tcp, "SIP+D2T", "_sip._tcp"),
    (Transport::Tls, "SIPS+D2T", "_sips._tcp"),
];

pub struct Search<'a> {
    pub resolver: &'a TokioResolver,
    pub has_tls: bool,
    /// Why a question got no answer. What is found in spite of that may be only a part.
    pub trouble: Cell<Option<String>>,
}

impl Search<'_> {
    /// In order of preference, and in the same order however the name server shuffles its records.
    pub async fn servers(&self, name: &str, hop: &Hop) -> Vec<Server> {
        let services = if hop.port.is_none() { self.services(name, hop.transport).await } else { Vec::new() };
        let records = join_all(services.iter().map(|(_, name)| self.srv(name))).await;
        let Some((&(transport, _), records)) =
            services.iter().zip(records).find(|(_, found)| !found.is_empty())
        else {
            let transport =
                hop.transport.or(services.first().map(|(transport, _)| *transport)).unwrap_or_default();
            return self.addresses(name, hop.port.unwrap_or(transport.default_port()), transport, 0).await;
        };
        let mut priorities: Vec<u16> = records.iter().map(|record| record.priority).collect();
        priorities.dedup();
        // A target of `.` says that there is no such service (RFC 2782).
        let hosts = records.iter().filter(|record| !record.target.is_root() && record.port != 0).map(
            async |record| {
                let tier = priorities.partition_point(|priority| *priority < record.priority) as u8;
                self.addresses(&record.target.to_ascii(), record.port, transport, tier).await
            },
        );
        join_all(hosts).await.into_iter().flatten().take(MOST_SERVERS).collect()
    }

    /// The SRV names to try, each with its transport.
    async fn services(&self, name: &str, stated: Option<Transport>) -> Vec<(Transport, String)> {
        let is_usable =
            |transport| stated.map_or(transport != Transport::Tls || self.has_tls, |it| it == transport);
        let usable = || SERVICES.into_iter().filter(|(transport, ..)| is_usable(*transport));
        let records = if stated.is_none() { self.records(name, RecordType::NAPTR).await } else { Vec::new() };
        let pointer = |record| {
            let RData::NAPTR(record) = record else { return None };
            let (transport, ..) =
                usable().find(|(_, service, _)| record.services.eq_ignore_ascii_case(service.as_bytes()))?;
            let place = (record.order, record.preference, transport as u8);
            record
                .flags
                .eq_ignore_ascii_case(b"s")
                .then(|| (place, (transport, record.replacement.to_ascii())))
        };
        let mut pointers: Vec<_> = records.into_iter().filter_map(pointer).collect();
        pointers.sort_by_key(|(place, _)| *place);
        match pointers.is_empty() {
            true => usable().map(|(transport, _, prefix)| (transport, format!("{prefix}.{name}"))).collect(),
            false => pointers.into_iter().map(|(_, service)| service).take(MOST_SERVERS).collect(),
        }
    }

    async fn srv(&self, name: &str) -> Vec<SRV> {
        let as_srv = |record| if let RData::SRV(record) = record { Some(record) } else { None };
        let mut records: Vec<_> =
            self.records(name, RecordType::SRV).await.into_iter().filter_map(as_srv).collect();
        records.sort_by_key(|it| (it.priority, Reverse(it.weight), it.target.clone(), it.port));
        records.truncate(MOST_SERVERS);
        records
    }

    async fn addresses(&self, name: &str, port: u16, transport: Transport, tier: u8) -> Vec<Server> {
        let families = join_all([RecordType::A, RecordType::AAAA].map(|kind| self.records(name, kind))).await;
        let mut ips: Vec<_> = families.iter().flatten().filter_map(RData::ip_addr).collect();
        ips.sort();
        let server = |ip: &std::net::IpAddr| Server {
            address: SocketAddr::new(ip.to_canonical(), port),
            transport,
            tier,
        };
        ips.iter().take(MOST_SERVERS).map(server).collect()
    }

    async fn records(&self, name: &str, kind: RecordType) -> Vec<RData> {
        match self.resolver.lookup(name, kind).await {
            Ok(found) => found.answers().iter().map(|record| record.data.clone()).collect(),
            Err(error) => {
                if !error.is_no_records_found() {
                    self.trouble.set(Some(error.to_string()));
                }
                Vec::new()
            }
        }
    }
}
