<?xml version="1.0" encoding="UTF-8"?>
<!-- A phone that dials the service, follows the route set and hangs up. -->
<scenario name="caller">
  <send retrans="500"><![CDATA[
    INVITE sip:[service]@ims.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:[service]@ims.example>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:phone@[local_ip]:[local_port]>
    P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP[media_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    [routes]
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:[service]@ims.example>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <pause/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    [routes]
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:[service]@ims.example>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 BYE
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
