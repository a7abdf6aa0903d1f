//! A question for a name server, and what a reply says to it.

#[cfg(test)]
mod tests;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use simple_dns::rdata::{OPT, RData};
use simple_dns::{CLASS, Name, Packet, PacketFlag, RCODE, ResourceRecord, TYPE, header_buffer};
use weaver_topology::printable;

/// The largest reply that a server is invited to send over UDP. No IPv6 link has to fragment it.
pub(super) const LARGEST_DATAGRAM: u16 = 1232;
/// The longest chain of aliases that is followed.
pub(super) const MAX_ALIASES: usize = 16;

pub(super) struct Question {
    /// Random, so that only someone who has seen the question can reply.
    id: u16,
    name: Name<'static>,
    kind: TYPE,
}

#[derive(Debug, PartialEq)]
pub(super) enum Reply {
    /// All that the name has of this type, which may be none.
    Records(Vec<Record>),
    /// For this long the name stands for another, of which the reply says nothing.
    Alias(Name<'static>, Duration),
    /// There is more than fits in the reply.
    Truncated,
    Failed(RCODE),
}

#[derive(Debug, PartialEq)]
pub(super) struct Record {
    pub(super) ttl: Duration,
    pub(super) data: Data,
}

#[derive(Debug, PartialEq)]
pub(super) enum Data {
    Address(IpAddr),
    Service(Service),
}

#[derive(Debug, PartialEq)]
pub(super) struct Service {
    /// A full name. `None` says that the service is not offered.
    pub(super) target: Option<String>,
    pub(super) port: u16,
    pub(super) priority: u16,
    pub(super) weight: u16,
}

impl Question {
    pub(super) fn new(name: Name<'static>, kind: TYPE) -> io::Result<Self> {
        let id = ring::rand::generate(&ring::rand::SystemRandom::new())
            .map_err(|_| io::Error::other("the system gives no random numbers"))?;
        Ok(Self { id: u16::from_be_bytes(id.expose()), name, kind })
    }

    /// The answer for a name that RFC 6761 or RFC 7686 says not to send to a server.
    pub(super) fn reserved(&self) -> Option<Vec<Record>> {
        let loopback =
            |ip: IpAddr| vec![Record { ttl: Duration::from_secs(3600), data: Data::Address(ip) }];
        match (&self.name.as_bytes().last()?.to_ascii_lowercase()[..], self.kind) {
            (b"localhost", TYPE::A) => Some(loopback(Ipv4Addr::LOCALHOST.into())),
            (b"localhost", TYPE::AAAA) => Some(loopback(Ipv6Addr::LOCALHOST.into())),
            (b"localhost" | b"invalid" | b"onion", _) => Some(Vec::new()),
            _ => None,
        }
    }

    pub(super) fn write(&self) -> io::Result<Vec<u8>> {
        let mut packet = Packet::new_query(self.id);
        packet.set_flags(PacketFlag::RECURSION_DESIRED);
        *packet.opt_mut() =
            Some(OPT { opt_codes: Vec::new(), udp_packet_size: LARGEST_DATAGRAM, version: 0 });
        let (name, kind) = (self.name.clone(), self.kind.into());
        packet.questions.push(simple_dns::Question::new(name, kind, CLASS::IN.into(), false));
        packet.build_bytes_vec().map_err(io::Error::other)
    }

    /// `None` if `message` is not a reply to this question.
    pub(super) fn read(&self, message: &[u8]) -> Option<Reply> {
        let has = |flag| header_buffer::has_flags(message, flag).ok();
        if header_buffer::id(message).ok()? != self.id || !has(PacketFlag::RESPONSE)? {
            return None;
        }
        // It may have been cut within a record.
        if has(PacketFlag::TRUNCATION)? {
            return Some(Reply::Truncated);
        }
        // If the rest cannot be read, the header's code is all that is known.
        let packet = Packet::parse(message).unwrap_or_else(|_| Packet::new_reply(self.id));
        let is_own = |asked: &simple_dns::Question| {
            asked.qname == self.name && asked.qtype == self.kind.into()
        };
        // `Packet::rcode` takes reserved bits of the EDNS record for part of the code, and servers
        // that rewrite every TTL set those.
        match (header_buffer::rcode(message).ok()?, &packet.questions[..]) {
            (_, [asked]) if !is_own(asked) => None,
            (RCODE::NoError | RCODE::NameError, [_]) => Some(self.follow(&packet.answers)),
            (RCODE::NoError | RCODE::NameError, _) => None,
            // A server need not repeat a question that it rejects.
            (code, _) => Some(Reply::Failed(code)),
        }
    }

    /// Takes the records at the end of the name's aliases. Those of any other name are not believed.
    fn follow(&self, answers: &[ResourceRecord<'_>]) -> Reply {
        let (mut name, mut ttl, mut is_alias) = (&self.name, Duration::MAX, false);
        for _ in 0..MAX_ALIASES {
            let alias = answers.iter().find_map(|answer| match &answer.rdata {
                RData::CNAME(target) if answer.name == *name => Some((&target.0, answer.ttl)),
                _ => None,
            });
            let Some((target, seconds)) = alias else { break };
            (name, ttl, is_alias) = (target, ttl.min(Duration::from_secs(seconds.into())), true);
        }
        let mut records = Vec::new();
        for answer in answers {
            if answer.name == *name && answer.rdata.type_code() == self.kind {
                let ttl = ttl.min(Duration::from_secs(answer.ttl.into()));
                records.extend(Data::of(&answer.rdata).map(|data| Record { ttl, data }));
            }
        }
        if records.is_empty() && is_alias {
            return Reply::Alias(name.clone().into_owned(), ttl);
        }
        Reply::Records(records)
    }
}

impl Data {
    fn of(data: &RData<'_>) -> Option<Self> {
        match data {
            RData::A(a) => Some(Self::Address(Ipv4Addr::from(a.address).into())),
            RData::AAAA(aaaa) => Some(Self::Address(Ipv6Addr::from(aaaa.address).into())),
            RData::SRV(srv) => {
                let target = Some(srv.target.to_string()).filter(|target| !target.is_empty());
                Some(Self::Service(Service {
                    target: target.map(|target| format!("{}.", printable(&target))),
                    port: srv.port,
                    priority: srv.priority,
                    weight: srv.weight,
                }))
            }
            _ => None,
        }
    }
}
