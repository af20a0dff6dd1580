<?xml version="1.0" encoding="UTF-8"?>
<!-- A phone that registers, and answers the challenge. It needs the keys `mark` and `expires`. -->
<scenario name="register">
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.example SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:phone@ims.example>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:phone@[local_ip]:[local_port][mark]>;+sip.instance="<urn:gsma:imei:35209900-176148-0>"
    Expires: [expires]
    Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.example SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:phone@ims.example>;tag=[call_number]
    To: <sip:phone@ims.example>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Contact: <sip:phone@[local_ip]:[local_port][mark]>;+sip.instance="<urn:gsma:imei:35209900-176148-0>"
    Expires: [expires]
    [authentication username=phone password=secret]
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
