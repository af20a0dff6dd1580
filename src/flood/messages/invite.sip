INVITE [callee] SIP/2.0
Via: SIP/2.0/UDP [source_host]:[source_port];branch=z9hG4bK[id];rport
Max-Forwards: 70
From: "[id]" <sip:[user]@ims.example.net>;tag=[id]
To: <[callee]>
Call-ID: [id]
CSeq: 1 INVITE
Contact: <sip:[user]@[source_host]:[source_port]>
P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01
Allow: INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, INFO, OPTIONS
Supported: 100rel, timer
User-Agent: sosedge-flood
Content-Type: application/sdp
Content-Length: [length]

v=0
o=- 1 1 IN IP[ip_version] [source_ip]
s=-
c=IN IP[ip_version] [source_ip]
t=0 0
m=audio 49152 RTP/AVP 104 102 105 100
b=AS:41
a=rtpmap:104 AMR-WB/16000/1
a=fmtp:104 mode-change-capability=2;max-red=0
a=rtpmap:102 AMR/8000/1
a=rtpmap:105 telephone-event/16000
a=fmtp:105 0-15
a=rtpmap:100 telephone-event/8000
a=ptime:20
a=maxptime:240
a=sendrecv
