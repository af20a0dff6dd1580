//! The names under which traffic is counted. They appear in metrics, so they never change.

macro_rules! labels {
    ($(#[$doc:meta])* $name:ident { $(#[doc = $text:literal] $variant:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $(#[doc = $text] $variant,)* }

        impl $name {
            pub const ALL: [Self; Self::COUNT] = [$(Self::$variant),*];
            pub const COUNT: usize = [$($label),*].len();

            pub const fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }
    };
}
pub(crate) use labels;

labels! {
    /// Kinds of traffic, highest first.
    Class {
        /// An emergency call under way, or a new one from a registered flow or an emergency access network.
        EmergencyKnown = "emergency-known",
        /// Any other new emergency request, or an emergency REGISTER.
        EmergencyNew = "emergency-new",
        /// PSAP callbacks and Resource-Priority, from the core.
        Priority = "priority",
        /// Other messages with a good token, and requests from the core.
        Established = "established",
        /// New requests from a registered flow.
        Registered = "registered",
        /// The rest.
        Unknown = "unknown",
    }
}

#[expect(clippy::derivable_impls, reason = "the macro above makes the enum")]
impl Default for Class {
    fn default() -> Self {
        Self::Unknown
    }
}

impl Class {
    pub fn is_emergency(self) -> bool {
        self <= Self::EmergencyNew
    }
}

labels! {
    /// Every way for a packet to end inside the edge.
    DropReason {
        /// The frame or its IP or UDP header is cut short or inconsistent.
        BadPacket = "bad_packet",
        /// The IP or UDP checksum is wrong.
        BadChecksum = "bad_checksum",
        /// The source is a broadcast, multicast or unspecified address, one of ours, or port 0.
        BadSource = "bad_source",
        /// The frame is for another host, VLAN or protocol.
        NotForUs = "not_for_us",
        /// A fragment overlaps another, or its datagram has too many or is too long.
        BadFragment = "bad_fragment",
        /// The same fragment came twice.
        DuplicateFragment = "duplicate_fragment",
        /// The rest of a fragment's datagram did not come in time.
        FragmentExpired = "fragment_expired",
        /// A fragment made room for newer ones.
        FragmentEvicted = "fragment_evicted",
        /// ESP under an SPI that its source does not have.
        UnknownSpi = "unknown_spi",
        /// ESP with a sequence number that has come before, or is too old.
        EspReplayed = "esp_replayed",
        /// ESP whose integrity check fails.
        EspAltered = "esp_altered",
        /// Good ESP around a protocol or ports that its SA is not for.
        EspMismatch = "esp_mismatch",
        /// ESP that there was no time to verify, under an SA that is flooded.
        EspLimit = "esp_limit",
        /// It came without ESP, for a protected port or a protected call.
        Unprotected = "unprotected",
        /// Security agreement failed: there is no common algorithm, or the offer or its answer was changed.
        SecAgree = "sec_agree",
        /// It was for a phone whose SAs are gone.
        NoSa = "no_sa",
        /// More came for the companion than its share, or than it can take.
        CompanionLimit = "companion_limit",
        /// A few bytes that hold a NAT binding open.
        KeepAlive = "keep_alive",
        /// Neither SIP nor STUN.
        NotSip = "not_sip",
        /// SIP that breaks a rule which a proxy relies on.
        Malformed = "malformed",
        /// A response without a good token or proof in its top Via.
        BadToken = "bad_token",
        /// From the access side, on a port for the core only.
        WrongSide = "wrong_side",
        /// Max-Forwards was 0.
        TooManyHops = "too_many_hops",
        /// A URI scheme, SIP version or Proxy-Require tag that the edge does not know.
        Unsupported = "unsupported",
        /// An ordinary request that policy forbids.
        Forbidden = "forbidden",
        /// An emergency request that policy answers with 380.
        Redirected = "redirected",
        /// It was meant to end here: the answer to a probe, or part of an attempt that was given up.
        Absorbed = "absorbed",
        /// The ACK for an answer of our own.
        OwnAck = "own_ack",
        /// Ordinary traffic beyond the rate or the time that there is for it.
        Shed = "shed",
        /// Emergency traffic beyond the rate or the time that there is for it.
        EmergencyShed = "emergency_shed",
        /// Only a full parse could have told what it was, and there was no time for that.
        Unparsed = "unparsed",
        /// No next hop, route or neighbour leads to the target.
        NoRoute = "no_route",
        /// With our headers the message no longer fits a datagram.
        TooLarge = "too_large",
        /// No transmit buffer was free.
        NoBuffer = "no_buffer",
        /// The device or the socket did not take an ordinary packet.
        TxFull = "tx_full",
        /// The device or the socket did not take an emergency packet.
        EmergencyTxFull = "emergency_tx_full",
        /// The connection for a message is gone, or could not be made.
        NoConnection = "no_connection",
        /// Too much waits for the other end of a connection to read it.
        ConnectionFull = "connection_full",
        /// The ring to the node that has its connection or its SAs was full.
        ClusterFull = "cluster_full",
        /// A message of over 65,535 bytes came on a connection from the core.
        Oversized = "oversized",
        /// It tripped a bug in the edge.
        Panic = "panic",
    }
}

labels! {
    /// Every way for a connection to end.
    CloseReason {
        /// The other end closed it.
        Peer = "peer",
        /// The other end reset it, no longer acknowledged anything, or broke TLS.
        Reset = "reset",
        /// A connection of the edge's own could not be made.
        Unreachable = "unreachable",
        /// The TLS handshake failed or took too long.
        Handshake = "handshake",
        /// A message was too long, or its Content-Length wrong.
        Framing = "framing",
        /// A message stayed unfinished.
        SlowSender = "slow_sender",
        /// The other end read nothing of what waited for it.
        SlowReader = "slow_reader",
        /// It held the most when all buffers together were over their limit.
        Memory = "memory",
        /// It made room for a new one.
        Evicted = "evicted",
        /// None could make room for it.
        Refused = "refused",
        /// A connection of the edge's own was no longer needed.
        Unused = "unused",
    }
}

labels! {
    /// Who gets copies of traffic.
    Outlet {
        /// A capture on the admin port.
        Capture = "capture",
        /// The mirror of emergency signalling.
        Hep = "hep",
    }
}
