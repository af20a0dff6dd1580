<?xml version="1.0" encoding="UTF-8"?>
<!-- A PSAP that rings only once both ends have their bearer (RFC 3312), and hangs up. -->
<scenario name="psap-preconditions">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="Via:.*Via:[^[:cntrl:]]*" search_in="msg" check_it="true" assign_to="vias"/>
      <ereg regexp="Record-Route:.*Record-Route:[^[:cntrl:]]*" search_in="msg" check_it="true" assign_to="recorded"/>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="caller"/>
      <ereg regexp=".*" search_in="hdr" header="To:" assign_to="callee"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 183 Session Progress
    [last_Via:]
    [last_Record-Route:]
    [last_From:]
    [last_To:];tag=[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:psap@[local_ip]:[local_port]>
    Require: 100rel, precondition
    RSeq: 1
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [media_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
    a=curr:qos remote none
    a=des:qos mandatory remote sendrecv
    a=conf:qos remote sendrecv

  ]]></send>
  <recv request="PRACK"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <recv request="UPDATE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:psap@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 2 IN IP4 [media_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
    a=curr:qos remote sendrecv

  ]]></send>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [$vias]
    [$recorded]
    From:[$caller]
    To:[$callee];tag=[call_number]
    [last_Call-ID:]
    CSeq: 1 INVITE
    Contact: <sip:psap@[local_ip]:[local_port]>
    Content-Length: 0

  ]]></send>
  <recv request="ACK"/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    [routes]
    From:[$callee];tag=[call_number]
    To:[$caller]
    [last_Call-ID:]
    CSeq: 1 BYE
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
