OPTIONS sip:ims.example.net SIP/2.0
Via: SIP/2.0/UDP [source_host]:[source_port];branch=z9hG4bK[id];rport
Max-Forwards: 70
From: <sip:[user]@ims.example.net>;tag=[id]
To: <sip:ims.example.net>
Call-ID: [id]
CSeq: 1 OPTIONS
Accept: application/sdp
User-Agent: sosedge-flood
Content-Length: 0

