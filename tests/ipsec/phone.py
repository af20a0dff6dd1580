"""A VoLTE phone whose ESP is Scapy's, and the core behind the edge (TS 33.203 section 7)."""

import hmac
import itertools
import os
import re
import socket

from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.ipsec import ESP, SecurityAssociation

PATIENCE = 30
USER = "001010000000001@ims.example"
NUMBER = "tel:+15550100"
AGREE = ["Require: sec-agree", "Proxy-Require: sec-agree"]
unique = itertools.count(1)


def headers(message, name):
    return re.findall(rf"(?im)^{name}: *(.*)\r$", message.split("\r\n\r\n")[0] + "\r")


def params(value):
    return dict(param.split("=") for param in value.split(";")[1:])


def compose(start, lines, body=""):
    return "\r\n".join([start, *lines, f"Content-Length: {len(body)}", "", body])


def respond(request, status, *more, body=""):
    names = ["Via", "Record-Route", "Path", "From", "To", "Call-ID", "CSeq"]
    lines = [f"{name}: {value}" for name in names for value in headers(request, name)]
    tagged = [line + ";tag=callee" if line.startswith("To:") and ";tag=" not in line else line for line in lines]
    return compose(f"SIP/2.0 {status}", [*tagged, *more], body)


class Host:
    """Plain UDP, through the kernel."""

    def __init__(self, ip, port):
        self.ip, self.family = ip, socket.AF_INET6 if ":" in ip else socket.AF_INET
        self.host = f"[{ip}]" if ":" in ip else ip
        self.name = f"{self.host}:{port}"
        self.udp = socket.socket(self.family, socket.SOCK_DGRAM)
        self.udp.bind((ip, port))
        self.udp.settimeout(PATIENCE)
        self.seen = set()

    def send(self, message, edge):
        self.udp.sendto(message.encode(), (edge, 5060))

    def read(self):
        return self.udp.recv(65535).decode()

    def expect(self, start, read=None):
        """The next message that is neither a 100 nor a retransmission."""
        while True:
            message = (read or self.read)()
            if message not in self.seen and not message.startswith("SIP/2.0 100"):
                self.seen.add(message)
                assert message.startswith(start), f"expected {start}, got {message}"
                return message


class Associations:
    """The four SAs of one authentication, with the keys of Annex I."""

    def __init__(self, offers, server, ck, ik):
        self.offers, self.verify, self.edge = offers, server, params(server)
        self.own = params(offers.split(",")[0])
        salt = hmac.digest(ck + ik, b"\x59AES_GCM_SALT\x00\x0c", "sha256")[-4:]
        self.crypt = {"null": ("NULL", None), "aes-cbc": ("AES-CBC", ck), "aes-gcm": ("AES-GCM", ck + salt)}[
            self.edge["ealg"]
        ]
        self.auth = {
            "null": ("NULL", None),
            "hmac-md5-96": ("HMAC-MD5-96", ik),
            "hmac-sha-1-96": ("HMAC-SHA1-96", ik + bytes(4)),
        }[self.edge["alg"]]
        self.outbound = self.make(self.edge["spi-s"])
        self.inbound = {int(self.own[spi]): self.make(self.own[spi]) for spi in ["spi-c", "spi-s"]}
        self.ports = {"sport": int(self.own["port-c"]), "dport": int(self.edge["port-s"])}

    def make(self, spi):
        (crypt, crypt_key), (auth, auth_key) = self.crypt, self.auth
        return SecurityAssociation(
            ESP, spi=int(spi), crypt_algo=crypt, crypt_key=crypt_key, auth_algo=auth, auth_key=auth_key
        )

    def for_tshark(self, family):
        """Rows of its table of SAs."""
        crypt = {"AES-CBC": "AES-CBC [RFC3602]", "AES-GCM": "AES-GCM with 16 octet ICV [RFC4106]"}
        auth = {"HMAC-MD5-96": "HMAC-MD5-96 [RFC2403]", "HMAC-SHA1-96": "HMAC-SHA-1-96 [RFC2404]"}
        keys = []
        for names, (name, key) in [(crypt, self.crypt), (auth, self.auth)]:
            keys += [names.get(name, name), f"0x{key.hex()}" if key else ""]
        return [",".join(f'"{it}"' for it in [family, "*", "*", f"{spi:#010x}", *keys]) for spi in self.inbound]


class Phone(Host):
    def __init__(self, ip, edge):
        super().__init__(ip, 5062)
        self.edge, self.sas, self.connection = edge, None, None
        self.esp = socket.socket(self.family, socket.SOCK_RAW, socket.IPPROTO_ESP)
        self.esp.bind((ip, 0))
        self.esp.settimeout(PATIENCE)
        self.raw = socket.socket(self.family, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self.sequences = set()

    def header(self, source, destination):
        if self.family == socket.AF_INET6:
            return IPv6(src=source, dst=destination)
        return IP(src=source, dst=destination, id=next(unique))

    def plain(self, payload):
        packet = self.header(self.ip, self.edge) / payload
        return type(packet)(bytes(packet))

    def seal(self, payload):
        return self.sas.outbound.encrypt(self.plain(payload))

    def datagram(self, message):
        return self.seal(UDP(**self.sas.ports) / message.encode())

    def transmit(self, packet):
        """In fragments if need be, the last one first, as handsets do. Says how many."""
        if len(packet) <= 1500:
            pieces = [packet]
        elif self.family == socket.AF_INET6:
            cut = IPv6ExtHdrFragment(nh=socket.IPPROTO_ESP, id=next(unique))
            pieces = fragment6(self.header(self.ip, self.edge) / cut / bytes(packet.payload), 1280)
        else:
            pieces = fragment(packet, 1400)
        for piece in reversed(pieces):
            self.raw.sendto(bytes(piece), (self.edge, 0))
        return len(pieces)

    def open(self):
        """The next packet from the edge, verified and decrypted, and its SPI."""
        data = self.esp.recv(65535)
        if self.family == socket.AF_INET6:
            data = bytes(IPv6(src=self.edge, dst=self.ip, nh=socket.IPPROTO_ESP) / data)
        packet = (IPv6 if self.family == socket.AF_INET6 else IP)(data)
        spi, sequence = packet[ESP].spi, packet[ESP].seq
        assert sequence > 0 and (spi, sequence) not in self.sequences, f"sequence number {sequence}"
        # RFC 4303 section 3.4.3: what lies behind the window is dropped.
        assert all(sequence > other - 32 for its, other in self.sequences if its == spi), f"{sequence} is too old"
        self.sequences.add((spi, sequence))
        return self.sas.inbound[spi].decrypt(packet), spi

    def read_protected(self):
        packet, spi = self.open()
        own, edge = self.sas.own, self.sas.edge
        if TCP in packet:
            assert (spi, packet.sport, packet.dport) == (int(own["spi-c"]), *reversed(self.sas.ports.values()))
            return (self.connection and self.connection.take(packet)) or self.read_protected()
        assert (spi, packet.sport, packet.dport) == (int(own["spi-s"]), int(edge["port-c"]), int(own["port-s"]))
        return bytes(packet[UDP].payload).decode()

    def send_protected(self, message):
        return self.connection.send(message) if self.connection else self.transmit(self.datagram(message))

    def expect_protected(self, start):
        return self.expect(start, self.read_protected)

    def request(self, method, uri, *more, body="", dialog=None):
        number = next(unique)
        own = f"{self.host}:{self.sas.own['port-s']}" if self.sas else self.name
        lines = [f"Via: SIP/2.0/{'TCP' if self.connection else 'UDP'} {own};branch=z9hG4bK{number};rport"]
        if dialog:
            lines += [f"{name}: {headers(dialog, name)[0]}" for name in ["From", "To", "Call-ID"]]
            lines += [f"Route: {route}" for route in reversed(headers(dialog, "Record-Route"))]
        else:
            to = f"sip:{USER}" if method == "REGISTER" else uri
            lines += [f"From: <sip:{USER}>;tag={number}", f"To: <{to}>", f"Call-ID: {os.getpid()}-{number}"]
        lines += [f"CSeq: {number} {method}", "Max-Forwards: 70", f"Contact: <sip:{own}>", *AGREE, *more]
        if self.sas:
            lines.append(f"Security-Verify: {self.sas.verify}")
        return compose(f"{method} {uri} SIP/2.0", lines, body)

    def register(self, offers, response=""):
        credentials = f'Digest username="{USER}",realm="ims.example",nonce="",response="{response}"'
        lines = [f"Authorization: {credentials}", f"Security-Client: {offers}"]
        return self.request("REGISTER", "sip:ims.example", *lines)


class Connection:
    """As little of TCP as a link without loss needs."""

    def __init__(self, phone):
        self.phone, self.sent, self.received, self.stream = phone, 1000, 0, ""
        self.segment("S", options=[("MSS", 1460)])
        answer = phone.open()[0][TCP]
        assert answer.flags == "SA", answer.summary()
        self.mss = dict(answer.options)["MSS"]
        self.sent, self.received = self.sent + 1, answer.seq + 1
        self.segment("A")

    def segment(self, flags, data=b"", **more):
        tcp = TCP(**self.phone.sas.ports, flags=flags, seq=self.sent, ack=self.received, window=65535, **more)
        self.sent += len(data)
        assert self.phone.transmit(self.phone.seal(tcp / data)) == 1, "the MSS leaves no room for ESP"

    def send(self, message):
        starts = range(0, len(message), self.mss)
        for start in starts:
            self.segment("PA", message[start : start + self.mss].encode())
        return len(starts)

    def take(self, packet):
        """The message that this segment completes."""
        data = bytes(packet[TCP].payload)
        assert len(data) <= self.mss, "the edge's kernel was not told of ESP"
        if data and packet.seq == self.received:
            self.received, self.stream = (self.received + len(data)) % 2**32, self.stream + data.decode()
            self.segment("A")
        head, end, body = self.stream.partition("\r\n\r\n")
        if not end or len(body) < (length := int(headers(head, "Content-Length")[0])):
            return None
        self.stream = body[length:]
        return head + end + body[:length]
