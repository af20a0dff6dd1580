BYE sip:+99999000000@ims.example.net SIP/2.0
Via: SIP/2.0/UDP [source_host]:[source_port];branch=z9hG4bK[id];rport
Max-Forwards: 70
Route: <sip:[target_host]:[target_port];lr>
From: <sip:[user]@ims.example.net>;tag=[id]
To: <sip:+99999000000@ims.example.net>;tag=t[id]
Call-ID: [id]
CSeq: 2 BYE
User-Agent: sosedge-flood
Content-Length: 0

