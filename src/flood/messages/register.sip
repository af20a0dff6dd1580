REGISTER sip:ims.example.net SIP/2.0
Via: SIP/2.0/UDP [source_host]:[source_port];branch=z9hG4bK[id];rport
Max-Forwards: 70
From: "[id]" <sip:[user]@ims.example.net>;tag=[id]
To: <sip:[user]@ims.example.net>
Call-ID: [id]
CSeq: 1 REGISTER
Contact: <sip:[user]@[source_host]:[source_port]>;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel";+g.3gpp.smsip
Expires: 3600
Authorization: Digest username="[user]@ims.example.net",realm="ims.example.net",uri="sip:ims.example.net",nonce="",response=""
P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01
Supported: path
User-Agent: sosedge-flood
Content-Length: 0

