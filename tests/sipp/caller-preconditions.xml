<?xml version="1.0" encoding="UTF-8"?>
<!-- A phone that reserves its bearer during the call's set-up (RFC 3312). The callee hangs up. -->
<scenario name="caller-preconditions">
  <send retrans="500"><![CDATA[
    INVITE sip:[service]@ims.example SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:[service]@ims.example>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:phone@[local_ip]:[local_port]>
    Supported: 100rel, precondition
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [media_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
    a=curr:qos local none
    a=des:qos mandatory local sendrecv

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="183" rrs="true"/>
  <send retrans="500"><![CDATA[
    PRACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    [routes]
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:[service]@ims.example>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 PRACK
    RAck: 1 1 INVITE
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    UPDATE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    [routes]
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:[service]@ims.example>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 3 UPDATE
    Contact: <sip:phone@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 3 IN IP4 [media_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
    a=curr:qos local sendrecv
    a=des:qos mandatory local sendrecv

  ]]></send>
  <recv response="200"/>
  <recv response="200"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    [routes]
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:[service]@ims.example>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
