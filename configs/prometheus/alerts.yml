# Critical: the grid is, or may be, in a state that needs a person now. Warning: the daemon works less well.

groups:
  - name: sda
    rules:
      - alert: SdaDown
        expr: up{job="sda"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: the daemon does not answer"
          description: "Read its log. If it stopped between a close and an open, a loop stands until it is back."

      - alert: SdaNoCommander
        expr: max by (job, grid) (sda_commander) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: neither daemon commands"
          description: "Check etcd. If a loop was closed, it stands until a daemon commands again."

      - alert: SdaBrokerLost
        expr: sda_broker_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: the daemon has no connection to the broker"
          description: "It can neither see nor switch. Its log gives the cause."

      - alert: SdaGridAlarm
        expr: sda_alarms{kind=~"loop_standing|not_isolated|recall_crew|entry_questioned|foreign_loop|outage|fault|uncommanded|journal|rival|orphan_tag"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: alarm {{ $labels.kind }}"
          description: "`sda status` names the switch or the bus, and docs/safety.md says what to do."

      - alert: SdaAlarm
        expr: sda_alarms{kind!~"loop_standing|not_isolated|recall_crew|entry_questioned|foreign_loop|outage|fault|uncommanded|journal|rival|orphan_tag"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: alarm {{ $labels.kind }}"
          description: "`sda status` names the switch or the bus, and docs/safety.md says what to do."

      - alert: SdaOutage
        expr: sda_outage_watts > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: {{ $value | humanize }}W of load is without supply"
          description: "The operator's page lists what is dark, and offers the restoration."

      - alert: SdaGatewayDown
        expr: up{job="sda-gateway"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: the gateway does not answer"
          description: "Its stations are neither seen nor commanded. Read its log."

      - alert: SdaStationsDown
        expr: sda_gateway_stations{state="down"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: stations do not answer the gateway"
          description: "Their points are unknown. The gateway's log names them, with the cause."

      - alert: SdaWearExceedsSaving
        expr: delta(sda_money_saved[7d]) < 0 and delta(sda_wear_cost[7d]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a week of switching has cost more than it saved"
          description: "Relief and restoration cost operations too. If there were none, replay the week's loads."

      - alert: SdaTelemetrySilent
        expr: sum by (job, grid) (rate(sda_telemetry_messages_total{result="accepted"}[20m])) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: no telemetry is being accepted"
          description: "Check the FTUs' links, their clocks and the broker's ACL."

      - alert: SdaTelemetryRejected
        expr: |
          sum by (job, grid) (rate(sda_telemetry_readings_total{result!="accepted"}[10m]))
            / sum by (job, grid) (rate(sda_telemetry_readings_total[10m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: over a tenth of the readings are rejected"
          description: "The dashboard shows the causes, and the log names the FTUs."

      - alert: SdaFtusStale
        expr: sda_ftus_stale / sda_ftus > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: over a tenth of the FTUs are stale"
          description: "Their switches are left out of plans. `sda status` lists them."

      - alert: SdaCoverageLow
        expr: sda_coverage_ratio < 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: less than half of the load is measured"
          description: "Automatic switching is held on the feeders concerned."

      - alert: SdaBudgetNearlySpent
        expr: sda_switch_operations > 0.9 * sda_switch_operations_budget
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: nine tenths of the day's switch operations are spent"
          description: "Raise min_saving_kw or sustain_s, so that only the better plans run."

      - alert: SdaWorkersFailing
        expr: sum by (job, grid) (increase(sda_worker_faults_total{cause!="late"}[15m])) > 3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: workers keep dying or answering wrongly"
          description: "The daemon solves their share itself. Its log names them."

      - alert: SdaOverloaded
        expr: rate(sda_event_loop_lag_seconds_sum[5m]) / rate(sda_event_loop_lag_seconds_count[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: the daemon reacts late"
          description: "Give it more processor time, or have the FTUs report less often."

      - alert: SdaCertificateExpiring
        expr: sda_warnings{kind="certificate"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a certificate expires within 30 days"
          description: "The daemon's log says which. `sda init` lists all in its folder that do, the FTUs' too."

      - alert: SdaStandbyUnfit
        expr: sda_warnings{kind="standby"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: the standby is missing, or differs from the commander"
          description: "`sda status` at each daemon says how."

      - alert: SdaBrokerLimited
        expr: sda_warnings{kind="broker"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: the broker cannot carry all of the daemon's messages"
          description: "The daemon's log says which, and what to change."
