<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Call, and talk until hung up on or told to hang up">
  <send retrans="500"><![CDATA[
    INVITE sip:callee@[callee] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-invite
    From: <sip:caller@[local_ip]>;tag=[call_number]
    To: <sip:callee@[callee]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:caller@[local_ip]:[local_port]>
    Max-Forwards: 70
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=caller 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [auto_media_port] RTP/AVP 8
    a=rtpmap:8 PCMA/8000
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="503" optional="true" next="refused"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="m=audio ([0-9]+)" search_in="body" assign_to="line,port"/>
      <log message="connected [call_id] [$port]"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0

  ]]></send>
  <nop><action><exec play_pcap_audio="SOUND_FILE"/></action></nop>

  <!-- An INFO is the signal from the lab to hang up. -->
  <recv request="BYE" optional="true" next="hung_up"/>
  <recv request="INFO"/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:caller@[local_ip]>;tag=[call_number]
    To: <sip:callee@[callee]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 BYE
    Max-Forwards: 70
    Content-Length: 0

  ]]></send>
  <recv request="BYE" optional="true" next="hung_up"/>
  <recv response="200" next="end"><action><log message="completed [call_id]"/></action></recv>

  <label id="hung_up"/>
  <send next="end">
    <action><log message="hung_up [call_id]"/></action>
    <![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>

  <label id="refused"/>
  <send>
    <action><log message="refused [call_id]"/></action>
    <![CDATA[
    ACK sip:callee@[callee] SIP/2.0
    [last_Via:]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0

  ]]></send>

  <label id="end"/>
  <nop/>
  <Reference variables="line"/>
</scenario>
