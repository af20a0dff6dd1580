"""What the phone does. The arguments: a story, its Security-Client, and the addresses of the lab's hosts.

It prints `sa ROW` for tshark's table of SAs, and `key HEX` for each key that must stay secret.
"""

import os
import re
import socket
import sys
import time
from http.client import HTTPConnection

from phone import NUMBER, PATIENCE, Associations, Connection, Host, Phone, compose, headers, respond, unique
from scapy.layers.inet import TCP, UDP
from scapy.layers.ipsec import ESP

story, offered, edge, phone_ip, core_ip, ecscf_ip = sys.argv[1:]
phone, core, ecscf = Phone(phone_ip, edge), Host(core_ip, 5070), Host(ecscf_ip, 5080)
LOCATION = "".join(f"a=line:{number}\r\n" for number in range(300))


def arrival(host, start, protected=None):
    """A request as the core gets it."""
    request = host.expect(start)
    assert "sec-agree" not in request and "Security-" not in request, request
    if protected:
        assert headers(request, "Authorization")[0].endswith(f'integrity-protected="{protected}"'), request
    return request


def wait_for_control_thread():
    """On a busy machine it may count as stalled, and a response then leaves ahead of its SAs or its binding."""
    deadline = time.monotonic() + PATIENCE
    while True:
        admin = HTTPConnection("127.0.0.1", 9060, timeout=PATIENCE)
        admin.request("GET", "/metrics")
        if b"\nsosedge_control_up 1" in admin.getresponse().read():
            return
        assert time.monotonic() < deadline
        time.sleep(0.01)


def next_offer():
    return re.sub(r"(spi-c|spi-s|port-c)=(\d+)", lambda it: f"{it[1]}={int(it[2]) + 2}", offered)


def be_challenged(offers, seen_by_edge=None):
    """Takes the first step of a registration, under the old SAs if there are any."""
    register = phone.register(seen_by_edge or offers)
    if phone.sas:
        phone.send_protected(register)
    else:
        phone.send(register, edge)
    ck, ik = os.urandom(16), os.urandom(16)
    print(f"key {ck.hex()}\nkey {ik.hex()}")
    challenge = f'WWW-Authenticate: Digest realm="ims.example",nonce="n",ck="{ck.hex()}",ik="{ik.hex()}",qop="auth"'
    arrived = arrival(core, "REGISTER", "yes" if phone.sas else "no")
    core.send(respond(arrived, "401 Unauthorized", challenge), edge)
    answer = (phone.expect_protected if phone.sas else phone.expect)("SIP/2.0 401")
    assert headers(answer, "WWW-Authenticate") == ['Digest realm="ims.example",nonce="n",qop="auth"'], answer
    wait_for_control_thread()
    (server,) = headers(answer, "Security-Server")
    phone.sas = Associations(offers, server, ck, ik)
    for row in phone.sas.for_tshark("IPv6" if phone.family == socket.AF_INET6 else "IPv4"):
        print("sa", row)


def answer_challenge():
    """Gives the Path."""
    phone.send_protected(phone.register(phone.sas.offers, "right"))
    register = arrival(core, "REGISTER", "yes")
    contact = f"Contact: {headers(register, 'Contact')[0]};expires=600"
    core.send(respond(register, "200 OK", contact, f"P-Associated-URI: <{NUMBER}>"), edge)
    ok = phone.expect_protected("SIP/2.0 200")
    wait_for_control_thread()
    return headers(ok, "Path")[0]


def call_112():
    """Gives the INVITE as the E-CSCF got it, and the 200 as the phone did."""
    assert phone.send_protected(phone.request("INVITE", "tel:112", body=LOCATION)) > 1
    invite = arrival(ecscf, "INVITE urn:service:sos")
    assert headers(invite, "P-Asserted-Identity") == [f"<{NUMBER}>"] and invite.endswith(LOCATION), invite
    ecscf.send(respond(invite, "200 OK", f"Contact: <sip:{ecscf.name}>", body=LOCATION), edge)
    ok = phone.expect_protected("SIP/2.0 200")
    assert ok.endswith(LOCATION) and f":{phone.sas.edge['port-s']};lr>" in headers(ok, "Record-Route")[-1], ok
    phone.send_protected(phone.request("ACK", f"sip:{ecscf.name}", dialog=ok))
    arrival(ecscf, "ACK")
    return invite, ok


def reach_phone(host, method, routes, call_id):
    lines = [f"Via: SIP/2.0/UDP {host.name};branch=z9hG4bK{next(unique)}", *(f"Route: {it}" for it in routes)]
    lines += ["From: <sip:psap@ims.example>;tag=callee", f"To: <{NUMBER}>;tag=1", f"Call-ID: {call_id}"]
    host.send(compose(f"{method} sip:{phone.name} SIP/2.0", [*lines, f"CSeq: 1 {method}"]), edge)
    request = phone.expect_protected(method)
    assert f":{phone.sas.edge['port-s']};" in headers(request, "Via")[0], request
    phone.transmit(phone.datagram(respond(request, "200 OK")))
    host.expect("SIP/2.0 200")


def hang_up_at_psap(invite):
    reach_phone(ecscf, "BYE", headers(invite, "Record-Route"), headers(invite, "Call-ID")[0])


def call():
    """The phone is authenticated anew in the middle of its call."""
    be_challenged(offered)
    path, first = answer_challenge(), phone.sas
    invite, ok = call_112()
    be_challenged(next_offer())
    assert answer_challenge() == path
    assert [phone.sas.edge[port] == first.edge[port] for port in ["port-s", "port-c"]] == [True, False]
    phone.send_protected(phone.request("INFO", f"sip:{ecscf.name}", dialog=ok))
    arrival(ecscf, "INFO")
    hang_up_at_psap(invite)
    reach_phone(core, "MESSAGE", [path], "callback")


def pause(step):
    """Lets the test do something to the edge."""
    print(f"waiting for {step}", flush=True)
    deadline = time.monotonic() + 3 * PATIENCE
    while not os.path.exists(step):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def survive():
    """Under one set of SAs, a call is made before each of three upheavals and ended after it."""
    be_challenged(offered)
    answer_challenge()
    for step in ["first", "second", "third"]:
        invite, _ = call_112()
        pause(step)
        hang_up_at_psap(invite)
    hang_up_at_psap(call_112()[0])


def tcp():
    """As the handsets do: the registration over TCP, and then calls over either transport."""
    be_challenged(offered)
    phone.connection = Connection(phone)
    answer_challenge()
    hang_up_at_psap(call_112()[0])
    phone.connection.segment("R")
    phone.connection = None
    hang_up_at_psap(call_112()[0])


def faults():
    """One of each fault, of which none may reach the core: `arrival` would see it."""
    weakest = offered.split(",")[-1]
    be_challenged(offered, seen_by_edge=weakest)
    phone.send_protected(phone.register(offered, "right"))
    phone.expect_protected("SIP/2.0 494")

    phone.sas = None
    be_challenged(next_offer())
    register = phone.register(next_offer(), "right")
    phone.send_protected(register.replace(phone.sas.verify, phone.sas.verify.replace("aes-cbc", "null")))
    phone.expect_protected("SIP/2.0 494")
    answer_challenge()

    def message():
        return phone.request("MESSAGE", "sip:friend@ims.example")

    packet = phone.datagram(message())
    phone.transmit(packet)
    arrival(core, "MESSAGE")
    phone.transmit(packet)
    altered, unknown = phone.datagram(message()), phone.datagram(message())
    altered[ESP].data = altered[ESP].data[:40] + bytes([altered[ESP].data[40] ^ 1]) + altered[ESP].data[41:]
    unknown[ESP].spi += 2
    misdirected = phone.seal(UDP(**{**phone.sas.ports, "dport": 5060}) / message().encode())
    in_the_clear = [UDP(**phone.sas.ports) / message().encode(), TCP(**phone.sas.ports, flags="S")]
    for packet in [altered, unknown, misdirected, *map(phone.plain, in_the_clear)]:
        phone.transmit(packet)
    phone.send_protected(phone.request("PUBLISH", "sip:friend@ims.example"))
    arrival(core, "PUBLISH")
    call_112()

    phone.send(phone.request("INVITE", "urn:service:sos"), edge)
    assert not headers(arrival(ecscf, "INVITE urn:service:sos"), "P-Asserted-Identity")


{"call": call, "survive": survive, "tcp": tcp, "faults": faults}[story]()
