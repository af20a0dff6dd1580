SIP/2.0 200 OK
Via: SIP/2.0/UDP [target_host]:[target_port];branch=z9hG4bKe[id]
Via: SIP/2.0/UDP [source_host]:[source_port];branch=z9hG4bK[id]
From: <sip:+99999000000@ims.example.net>;tag=t[id]
To: <sip:[user]@ims.example.net>;tag=[id]
Call-ID: [id]
CSeq: 1 INVITE
Contact: <sip:[user]@[source_host]:[source_port]>
Server: sosedge-flood
Content-Length: 0

