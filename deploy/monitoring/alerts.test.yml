# promtool test rules alerts.test.yml
# Each test has series that must not alert beside the one that must, and a time at which nothing may.
rule_files: [alerts.yml]
evaluation_interval: 15s
tests:
  - name: one lost message alerts at once, and for five minutes
    interval: 15s
    input_series:
      - series: 'sosedge_emergency_lost_total{instance="a", reason="emergency_shed"}'
        values: 0x7 1x40
      - series: 'sosedge_emergency_lost_total{instance="a", reason="no_route"}'
        values: 9x48
    alert_rule_test:
      - { alertname: SosedgeEmergencyLost, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgeEmergencyLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, reason: emergency_shed }
            exp_annotations:
              summary: "a has lost emergency messages: emergency_shed"
              action: See whose they are with `sosedge capture --emergency --drops lost.pcapng`.
      - { alertname: SosedgeEmergencyLost, eval_time: 8m, exp_alerts: [] }

  - name: a restart is no loss, and a loss after it is one
    interval: 15s
    input_series:
      - series: 'sosedge_emergency_lost_total{instance="a", reason="no_buffer"}'
        values: 9x3 0x3 1
    alert_rule_test:
      - { alertname: SosedgeEmergencyLost, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgeEmergencyLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, reason: no_buffer }
            exp_annotations:
              summary: "a has lost emergency messages: no_buffer"
              action: See whose they are with `sosedge capture --emergency --drops lost.pcapng`.

  - name: one failed call alerts at once
    interval: 15s
    input_series:
      - series: 'sosedge_emergency_failed_total{instance="a"}'
        values: 3x7 4
    alert_rule_test:
      - { alertname: SosedgeEmergencyFailed, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgeEmergencyFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "No E-CSCF took emergency calls from a"
              action: The callers got 380. calls.jsonl has what each E-CSCF answered.

  - name: only the last E-CSCF is critical
    interval: 15s
    input_series:
      - series: 'sosedge_peer_up{instance="a", role="ecscf", address="x"}'
        values: 0x8
      - series: 'sosedge_peer_up{instance="a", role="ecscf", address="y"}'
        values: 1x7 0
      - series: 'sosedge_peer_up{instance="a", role="next_hop", address="z"}'
        values: 1x8
    alert_rule_test:
      - { alertname: SosedgeNoEcscf, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgeNoEcscf
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, role: ecscf }
            exp_annotations:
              summary: "No E-CSCF answers a"
              action: The edge still tries them for each call. Look at the E-CSCFs and the way to them.

  - name: any peer is a warning after a minute
    interval: 15s
    input_series:
      - series: 'sosedge_peer_up{instance="a", role="ecscf", address="x"}'
        values: 0x8
      - series: 'sosedge_peer_up{instance="a", role="ecscf", address="y"}'
        values: 1x7 0
      - series: 'sosedge_peer_up{instance="a", role="next_hop", address="z"}'
        values: 1x8
    alert_rule_test:
      - { alertname: SosedgePeerDown, eval_time: 45s, exp_alerts: [] }
      - alertname: SosedgePeerDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, role: ecscf, address: x }
            exp_annotations:
              summary: "x (ecscf) does not answer a"
              action: It gets calls only if no other will do.

  - name: a rate that the edge had to find alerts at once, and a stated one never
    interval: 15s
    input_series:
      - series: 'sosedge_emergency_rate{instance="a", limit="found_for_loud"}'
        values: 0x7 170
      - series: 'sosedge_emergency_rate{instance="a", limit="stated"}'
        values: 500x8
    alert_rule_test:
      - { alertname: SosedgeEcscfOverloaded, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgeEcscfOverloaded
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, limit: found_for_loud }
            exp_annotations:
              summary: The E-CSCFs of a get more emergency requests than they take
              action: The edge holds back the loudest sources. See who is sending with `sosedge capture --emergency`.

  - name: a message that is shed unparsed alerts, and an ordinary one does not
    interval: 15s
    input_series:
      - series: 'sosedge_dropped_total{instance="a", reason="unparsed"}'
        values: 0x7 1
      - series: 'sosedge_dropped_total{instance="a", reason="shed"}'
        values: 0+9x8
    alert_rule_test:
      - { alertname: SosedgeUnparsedShed, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgeUnparsedShed
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: unparsed }
            exp_annotations:
              summary: a sheds messages that it has no time to parse
              action: Some may be emergency REGISTERs. See who is sending with `sosedge capture --drops`.

  - name: blind loss alerts at once
    interval: 15s
    input_series:
      - series: 'sosedge_port_missed_packets_total{instance="a", port="p"}'
        values: 5x7 6
    alert_rule_test:
      - { alertname: SosedgePacketsMissed, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgePacketsMissed
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, port: p }
            exp_annotations:
              summary: "a loses packets unseen on p"
              action: Emergency calls may be among them. Add workers or lower workers.ordinary_share.

  - name: one failed scrape is forgiven
    interval: 15s
    input_series:
      - series: 'up{instance="a", job="sosedge"}'
        values: 1 0 1 0x4
      - series: 'up{instance="a", job="other"}'
        values: 0x8
    alert_rule_test:
      - { alertname: SosedgeDown, eval_time: 1m, exp_alerts: [] }
      - alertname: SosedgeDown
        eval_time: 1m15s
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, job: sosedge }
            exp_annotations:
              summary: "a does not answer Prometheus"
              action: Read `journalctl -u sosedge`.

  - name: a start is no stall
    interval: 15s
    input_series:
      - series: 'sosedge_worker_up{instance="a", worker="0"}'
        values: 0 1x4
      - series: 'sosedge_worker_up{instance="a", worker="1"}'
        values: 0 1 0x3
    alert_rule_test:
      - { alertname: SosedgeWorkerStalled, eval_time: 15s, exp_alerts: [] }
      - alertname: SosedgeWorkerStalled
        eval_time: 45s
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, worker: "1" }
            exp_annotations:
              summary: "Worker 1 of a has stalled"
              action: Nobody reads its queue. See what else runs on its core, and restart the edge.

  - name: one panic alerts at once
    interval: 15s
    input_series:
      - series: 'sosedge_panics_total{instance="a"}'
        values: 0x7 1
    alert_rule_test:
      - { alertname: SosedgePanics, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgePanics
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "Messages trip a bug in a"
              action: They may be lost, and other calls go on. Report the log's line with "panicked".

  - name: a link that stays down
    interval: 15s
    input_series:
      - series: 'sosedge_port_link_up{instance="a", port="p"}'
        values: 0 1 0x3
    alert_rule_test:
      - { alertname: SosedgeLinkDown, eval_time: 15s, exp_alerts: [] }
      - alertname: SosedgeLinkDown
        eval_time: 45s
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, port: p }
            exp_annotations:
              summary: "p of a has no link"
              action: Look at the cable and the switch.

  - name: only emergency latency counts
    interval: 15s
    input_series:
      - series: 'sosedge_latency_seconds_bucket{instance="a", class="emergency-new", le="0.05"}'
        values: 0+10x20 200x20
      - series: 'sosedge_latency_seconds_bucket{instance="a", class="emergency-new", le="0.1"}'
        values: 0+10x41
      - series: 'sosedge_latency_seconds_bucket{instance="a", class="emergency-new", le="+Inf"}'
        values: 0+10x41
      - series: 'sosedge_latency_seconds_bucket{instance="a", class="unknown", le="0.05"}'
        values: 0x41
      - series: 'sosedge_latency_seconds_bucket{instance="a", class="unknown", le="0.1"}'
        values: 0+99x41
      - series: 'sosedge_latency_seconds_bucket{instance="a", class="unknown", le="+Inf"}'
        values: 0+99x41
    alert_rule_test:
      - { alertname: SosedgeEmergencySlow, eval_time: 5m, exp_alerts: [] }
      - alertname: SosedgeEmergencySlow
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Emergency messages wait over 50 ms in a"
              action: Either more arrive than emergency.max_rate allows, or a worker shares its core.

  - name: a control thread that stays stalled
    interval: 15s
    input_series:
      - series: 'sosedge_control_up{instance="a"}'
        values: 0 1 0x6
    alert_rule_test:
      - { alertname: SosedgeControlStalled, eval_time: 1m15s, exp_alerts: [] }
      - alertname: SosedgeControlStalled
        eval_time: 1m30s
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "The control thread of a has stalled"
              action: Calls go through, but with no failover and no record. Leave it a core that no worker has.

  - name: a store or a node that stays away
    interval: 15s
    input_series:
      - series: 'sosedge_store_up{instance="a",store="redis"}'
        values: 0 1 0x6
      - series: 'sosedge_cluster_node_up{instance="a",node="2"}'
        values: 0 1 0x6
    alert_rule_test:
      - { alertname: SosedgeStoreDown, eval_time: 1m15s, exp_alerts: [] }
      - { alertname: SosedgeNodeGone, eval_time: 1m15s, exp_alerts: [] }
      - alertname: SosedgeStoreDown
        eval_time: 1m30s
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, store: redis }
            exp_annotations:
              summary: "a cannot use redis"
              action: Calls go on, but a crash would cost registrations. The log says why.
      - alertname: SosedgeNodeGone
        eval_time: 1m30s
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, node: "2" }
            exp_annotations:
              summary: "a does not hear node 2"
              action: If that node runs, look at the network between their cluster.nodes addresses.

  - name: one lost record alerts
    interval: 15s
    input_series:
      - series: 'sosedge_records_lost_total{instance="a"}'
        values: 0x7 1
    alert_rule_test:
      - { alertname: SosedgeRecordsLost, eval_time: 1m45s, exp_alerts: [] }
      - alertname: SosedgeRecordsLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a has not stored some call records"
              action: Look at the disk that holds state_dir.

  - name: one busy worker among several
    interval: 15s
    input_series:
      - series: 'sosedge_worker_busy_seconds_total{instance="a", worker="0"}'
        values: 0+11x40
      - series: 'sosedge_worker_busy_seconds_total{instance="a", worker="1"}'
        values: 0+14x40
    alert_rule_test:
      - { alertname: SosedgeWorkerBusy, eval_time: 5m, exp_alerts: [] }
      - alertname: SosedgeWorkerBusy
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, worker: "1" }
            exp_annotations:
              summary: "Worker 1 of a is over 80% busy"
              action: Add workers, or see by sosedge_worker_rx_packets_total whether one queue gets it all.

  - name: lasting shedding of ordinary traffic
    interval: 15s
    input_series:
      - series: 'sosedge_shed_total{instance="a", class="unknown"}'
        values: 0+900x40
      - series: 'sosedge_shed_total{instance="a", class="registered"}'
        values: 0 900x39
      - series: 'sosedge_shed_total{instance="a", class="emergency-new"}'
        values: 0+900x40
    alert_rule_test:
      - { alertname: SosedgeShedding, eval_time: 4m, exp_alerts: [] }
      - alertname: SosedgeShedding
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, class: unknown }
            exp_annotations:
              summary: "a sheds unknown traffic"
              action: Emergency calls are not affected. `sosedge capture --drops shed.pcapng` shows the senders.

  - name: a table that stays nearly full
    interval: 15s
    input_series:
      - series: 'sosedge_table_fill_percent{instance="a", table="flows"}'
        values: 85x24
      - series: 'sosedge_table_fill_percent{instance="a", table="attempts"}'
        values: 79x24
    alert_rule_test:
      - { alertname: SosedgeTableFull, eval_time: 4m, exp_alerts: [] }
      - alertname: SosedgeTableFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, table: flows }
            exp_annotations:
              summary: "The table flows of a is 85% full"
              action: For flows, raise sip.max_registrations. The others empty when the load falls.

  - name: a failed reload alerts until one succeeds
    interval: 15s
    input_series:
      - series: 'sosedge_reload_failed{instance="a"}'
        values: 0 1 0
    alert_rule_test:
      - alertname: SosedgeReloadFailed
        eval_time: 15s
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a runs on old settings, and may not start again"
              action: Mend what `sosedge check` names, and reload.
      - { alertname: SosedgeReloadFailed, eval_time: 30s, exp_alerts: [] }

  - name: a restart may wait for an hour
    interval: 15s
    input_series:
      - series: 'sosedge_restart_needed{instance="a"}'
        values: 1x240
    alert_rule_test:
      - { alertname: SosedgeRestartNeeded, eval_time: 59m, exp_alerts: [] }
      - alertname: SosedgeRestartNeeded
        eval_time: 1h
        exp_alerts:
          - exp_labels: { severity: info, instance: a }
            exp_annotations:
              summary: "Changed keys of a wait for a restart"
              action: The log names them.

  - name: a PCRF may be down for a minute, but no call may go without it
    interval: 15s
    input_series:
      - series: 'sosedge_pcrfs{instance="a", state="down"}'
        values: 1x8
      - series: 'sosedge_pcrf_events_total{instance="a", event="granted"}'
        values: 0+1x8
      - series: 'sosedge_pcrf_events_total{instance="a", event="unreachable"}'
        values: 0x4 1x3
    alert_rule_test:
      - { alertname: SosedgePcrfDown, eval_time: 45s, exp_alerts: [] }
      - alertname: SosedgePcrfDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, state: down }
            exp_annotations:
              summary: "a cannot reach 1 of its PCRFs"
              action: Calls still go through. The log names the PCRF and the fault.
      - { alertname: SosedgeNoBearer, eval_time: 1m, exp_alerts: [] }
      - alertname: SosedgeNoBearer
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, event: unreachable }
            exp_annotations:
              summary: "Emergency calls through a may lack their bearer: unreachable"
              action: Look at the PCRF. If it refuses callers that it does not serve, set rx.networks.
