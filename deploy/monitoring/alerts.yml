# Alert rules for Prometheus, worst first. They expect the scrape job to be called "sosedge".
# docs/operating.md explains the metrics. After a change: promtool test rules alerts.test.yml
groups:
  - name: sosedge
    rules:
      - alert: SosedgeEmergencyLost
        expr: increase(sosedge_emergency_lost_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost emergency messages: {{ $labels.reason }}"
          action: See whose they are with `sosedge capture --emergency --drops lost.pcapng`.

      - alert: SosedgeEmergencyFailed
        expr: increase(sosedge_emergency_failed_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: No E-CSCF took emergency calls from {{ $labels.instance }}
          action: The callers got 380. calls.jsonl has what each E-CSCF answered.

      - alert: SosedgeNoEcscf
        expr: max without (address) (sosedge_peer_up{role="ecscf"}) == 0
        labels: { severity: critical }
        annotations:
          summary: No E-CSCF answers {{ $labels.instance }}
          action: The edge still tries them for each call. Look at the E-CSCFs and the way to them.

      - alert: SosedgePacketsMissed
        expr: increase(sosedge_port_missed_packets_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} loses packets unseen on {{ $labels.port }}"
          action: Emergency calls may be among them. Add workers or lower workers.ordinary_share.

      - alert: SosedgeDown
        expr: up{job="sosedge"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus"
          action: Read `journalctl -u sosedge`.

      - alert: SosedgeWorkerStalled
        expr: sosedge_worker_up == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: Worker {{ $labels.worker }} of {{ $labels.instance }} has stalled
          action: Nobody reads its queue. See what else runs on its core, and restart the edge.

      - alert: SosedgeLinkDown
        expr: sosedge_port_link_up == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.instance }} has no link"
          action: Look at the cable and the switch.

      - alert: SosedgePanics
        expr: increase(sosedge_panics_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Messages trip a bug in {{ $labels.instance }}
          action: They may be lost, and other calls go on. Report the log's line with "panicked".

      - alert: SosedgeEmergencySlow
        expr: >
          histogram_quantile(0.99,
            sum without (class) (rate(sosedge_latency_seconds_bucket{class=~"emergency-.*"}[5m]))) > 0.05
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Emergency messages wait over 50 ms in {{ $labels.instance }}
          action: Either more arrive than emergency.max_rate allows, or a worker shares its core.

      - alert: SosedgeEcscfOverloaded
        expr: sosedge_emergency_rate{limit=~"found.*"} > 0
        labels: { severity: critical }
        annotations:
          summary: The E-CSCFs of {{ $labels.instance }} get more emergency requests than they take
          action: The edge holds back the loudest sources. See who is sending with `sosedge capture --emergency`.

      - alert: SosedgeUnparsedShed
        expr: increase(sosedge_dropped_total{reason="unparsed"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} sheds messages that it has no time to parse"
          action: Some may be emergency REGISTERs. See who is sending with `sosedge capture --drops`.

      - alert: SosedgePeerDown
        expr: sosedge_peer_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.address }} ({{ $labels.role }}) does not answer {{ $labels.instance }}"
          action: It gets calls only if no other will do.

      - alert: SosedgeControlStalled
        expr: sosedge_control_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The control thread of {{ $labels.instance }} has stalled
          action: Calls go through, but with no failover and no record. Leave it a core that no worker has.

      - alert: SosedgeRecordsLost
        expr: increase(sosedge_records_lost_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has not stored some call records"
          action: Look at the disk that holds state_dir.

      - alert: SosedgeStoreDown
        expr: sosedge_store_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.store }}"
          action: Calls go on, but a crash would cost registrations. The log says why.

      - alert: SosedgeNodeGone
        expr: sosedge_cluster_node_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not hear node {{ $labels.node }}"
          action: If that node runs, look at the network between their cluster.nodes addresses.

      - alert: SosedgeWorkerBusy
        expr: rate(sosedge_worker_busy_seconds_total[2m]) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Worker {{ $labels.worker }} of {{ $labels.instance }} is over 80% busy
          action: Add workers, or see by sosedge_worker_rx_packets_total whether one queue gets it all.

      - alert: SosedgePcrfDown
        expr: sosedge_pcrfs{state="down"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $value }} of its PCRFs"
          action: Calls still go through. The log names the PCRF and the fault.

      - alert: SosedgeNoBearer
        expr: increase(sosedge_pcrf_events_total{event=~"refused|failed|unreachable|no_room|bearer_lost"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Emergency calls through {{ $labels.instance }} may lack their bearer: {{ $labels.event }}"
          action: Look at the PCRF. If it refuses callers that it does not serve, set rx.networks.

      - alert: SosedgeShedding
        expr: rate(sosedge_shed_total{class!~"emergency-.*"}[2m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} sheds {{ $labels.class }} traffic"
          action: Emergency calls are not affected. `sosedge capture --drops shed.pcapng` shows the senders.

      - alert: SosedgeTableFull
        expr: sosedge_table_fill_percent >= 80
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The table {{ $labels.table }} of {{ $labels.instance }} is {{ $value }}% full
          action: For flows, raise sip.max_registrations. The others empty when the load falls.

      - alert: SosedgeReloadFailed
        expr: sosedge_reload_failed == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs on old settings, and may not start again"
          action: Mend what `sosedge check` names, and reload.

      - alert: SosedgeRestartNeeded
        expr: sosedge_restart_needed == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: Changed keys of {{ $labels.instance }} wait for a restart
          action: The log names them.
