# promtool test rules alerts.test.yml
#
# In each test, grid "bad" must fire the alert and grid "good" must not.

rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="sda",grid="bad"}', values: 0x40}
      - {series: 'up{job="sda",grid="good"}', values: 1x5 0 1x34}
    alert_rule_test:
      - {alertname: SdaDown, eval_time: 0m, exp_alerts: []}
      - alertname: SdaDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: critical}
            exp_annotations:
              summary: "bad: the daemon does not answer"
              description: "Read its log. If it stopped between a close and an open, a loop stands until it is back."

  - interval: 1m
    input_series:
      - {series: 'sda_broker_connected{job="sda",grid="bad"}', values: 0x40}
      - {series: 'sda_broker_connected{job="sda",grid="good"}', values: 1x40}
    alert_rule_test:
      - {alertname: SdaBrokerLost, eval_time: 0m, exp_alerts: []}
      - alertname: SdaBrokerLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: critical}
            exp_annotations:
              summary: "bad: the daemon has no connection to the broker"
              description: "It can neither see nor switch. Its log gives the cause."

  - interval: 1m
    input_series:
      - {series: 'sda_alarms{job="sda",grid="bad",kind="loop_standing"}', values: 1x40}
      - {series: 'sda_alarms{job="sda",grid="good",kind="loop_standing"}', values: 0x40}
    alert_rule_test:
      - alertname: SdaGridAlarm
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: critical, kind: loop_standing}
            exp_annotations:
              summary: "bad: alarm loop_standing"
              description: "`sda status` names the switch or the bus, and docs/safety.md says what to do."

  - interval: 1m
    input_series:
      - {series: 'sda_alarms{job="sda",grid="bad",kind="switch_failed"}', values: 1x40}
      - {series: 'sda_alarms{job="sda",grid="good",kind="switch_failed"}', values: 0x40}
    alert_rule_test:
      - {alertname: SdaAlarm, eval_time: 4m, exp_alerts: []}
      - alertname: SdaAlarm
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning, kind: switch_failed}
            exp_annotations:
              summary: "bad: alarm switch_failed"
              description: "`sda status` names the switch or the bus, and docs/safety.md says what to do."

  - interval: 1m
    input_series:
      - {series: 'sda_telemetry_messages_total{job="sda",grid="bad",result="accepted"}', values: 7x40}
      - {series: 'sda_telemetry_messages_total{job="sda",grid="good",result="accepted"}', values: 0+1x40}
    alert_rule_test:
      - {alertname: SdaTelemetrySilent, eval_time: 9m, exp_alerts: []}
      - alertname: SdaTelemetrySilent
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: critical}
            exp_annotations:
              summary: "bad: no telemetry is being accepted"
              description: "Check the FTUs' links, their clocks and the broker's ACL."

  - interval: 1m
    input_series:
      - {series: 'sda_telemetry_readings_total{job="sda",grid="bad",result="accepted"}', values: 0+80x40}
      - {series: 'sda_telemetry_readings_total{job="sda",grid="bad",result="implausible"}', values: 0+20x40}
      - {series: 'sda_telemetry_readings_total{job="sda",grid="good",result="accepted"}', values: 0+95x40}
      - {series: 'sda_telemetry_readings_total{job="sda",grid="good",result="implausible"}', values: 0+5x40}
    alert_rule_test:
      - {alertname: SdaTelemetryRejected, eval_time: 14m, exp_alerts: []}
      - alertname: SdaTelemetryRejected
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning}
            exp_annotations:
              summary: "bad: over a tenth of the readings are rejected"
              description: "The dashboard shows the causes, and the log names the FTUs."

  - interval: 1m
    input_series:
      - {series: 'sda_ftus_stale{job="sda",grid="bad"}', values: 11x40}
      - {series: 'sda_ftus{job="sda",grid="bad"}', values: 100x40}
      - {series: 'sda_ftus_stale{job="sda",grid="good"}', values: 9x40}
      - {series: 'sda_ftus{job="sda",grid="good"}', values: 100x40}
    alert_rule_test:
      - {alertname: SdaFtusStale, eval_time: 14m, exp_alerts: []}
      - alertname: SdaFtusStale
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning}
            exp_annotations:
              summary: "bad: over a tenth of the FTUs are stale"
              description: "Their switches are left out of plans. `sda status` lists them."

  - interval: 1m
    input_series:
      - {series: 'sda_coverage_ratio{job="sda",grid="bad"}', values: 0.4x40}
      - {series: 'sda_coverage_ratio{job="sda",grid="good"}', values: 0.6x40}
    alert_rule_test:
      - {alertname: SdaCoverageLow, eval_time: 14m, exp_alerts: []}
      - alertname: SdaCoverageLow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning}
            exp_annotations:
              summary: "bad: less than half of the load is measured"
              description: "Automatic switching is held on the feeders concerned."

  - interval: 1m
    input_series:
      - {series: 'sda_switch_operations{job="sda",grid="bad"}', values: 182x40}
      - {series: 'sda_switch_operations_budget{job="sda",grid="bad"}', values: 200x40}
      - {series: 'sda_switch_operations{job="sda",grid="good"}', values: 178x40}
      - {series: 'sda_switch_operations_budget{job="sda",grid="good"}', values: 200x40}
    alert_rule_test:
      - {alertname: SdaBudgetNearlySpent, eval_time: 4m, exp_alerts: []}
      - alertname: SdaBudgetNearlySpent
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning}
            exp_annotations:
              summary: "bad: nine tenths of the day's switch operations are spent"
              description: "Raise min_saving_kw or sustain_s, so that only the better plans run."

  - interval: 1m
    input_series:
      - {series: 'sda_worker_faults_total{job="sda",grid="bad",cause="wrong"}', values: 0+1x40}
      - {series: 'sda_worker_faults_total{job="sda",grid="bad",cause="late"}', values: 0x40}
      - {series: 'sda_worker_faults_total{job="sda",grid="good",cause="wrong"}', values: 0x19 1x20}
      - {series: 'sda_worker_faults_total{job="sda",grid="good",cause="late"}', values: 0+9x40}
    alert_rule_test:
      - {alertname: SdaWorkersFailing, eval_time: 4m, exp_alerts: []}
      - alertname: SdaWorkersFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning}
            exp_annotations:
              summary: "bad: workers keep dying or answering wrongly"
              description: "The daemon solves their share itself. Its log names them."

  - interval: 1m
    input_series:
      - {series: 'sda_event_loop_lag_seconds_sum{job="sda",grid="bad"}', values: 0+45x40}
      - {series: 'sda_event_loop_lag_seconds_count{job="sda",grid="bad"}', values: 0+300x40}
      - {series: 'sda_event_loop_lag_seconds_sum{job="sda",grid="good"}', values: 0+1x40}
      - {series: 'sda_event_loop_lag_seconds_count{job="sda",grid="good"}', values: 0+1200x40}
    alert_rule_test:
      - {alertname: SdaOverloaded, eval_time: 9m, exp_alerts: []}
      - alertname: SdaOverloaded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning}
            exp_annotations:
              summary: "bad: the daemon reacts late"
              description: "Give it more processor time, or have the FTUs report less often."

  - interval: 1m
    input_series:
      - {series: 'sda_warnings{job="sda",grid="bad",kind="certificate"}', values: 0x4 1x10}
      - {series: 'sda_warnings{job="sda",grid="bad",kind="broker"}', values: 1x4 0x10}
    alert_rule_test:
      - {alertname: SdaCertificateExpiring, eval_time: 3m, exp_alerts: []}
      - {alertname: SdaBrokerLimited, eval_time: 8m, exp_alerts: []}
      - alertname: SdaCertificateExpiring
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, kind: certificate, severity: warning}
            exp_annotations:
              summary: "bad: a certificate expires within 30 days"
              description: "The daemon's log says which. `sda init` lists all in its folder that do, the FTUs' too."
      - alertname: SdaBrokerLimited
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, kind: broker, severity: warning}
            exp_annotations:
              summary: "bad: the broker cannot carry all of the daemon's messages"
              description: "The daemon's log says which, and what to change."

  - interval: 1m
    input_series:
      - {series: 'sda_outage_watts{job="sda",grid="bad"}', values: 420000x40}
      - {series: 'sda_outage_watts{job="sda",grid="good"}', values: 0x40}
    alert_rule_test:
      - alertname: SdaOutage
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: critical}
            exp_annotations:
              summary: "bad: 420kW of load is without supply"
              description: "The operator's page lists what is dark, and offers the restoration."

  - interval: 1m
    input_series:
      - {series: 'up{job="sda-gateway",grid="bad"}', values: 0x40}
      - {series: 'up{job="sda-gateway",grid="good"}', values: 1x40}
    alert_rule_test:
      - alertname: SdaGatewayDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda-gateway, grid: bad, severity: critical}
            exp_annotations:
              summary: "bad: the gateway does not answer"
              description: "Its stations are neither seen nor commanded. Read its log."

  - interval: 1m
    input_series:
      - {series: 'sda_gateway_stations{job="sda-gateway",grid="bad",state="down"}', values: 2x40}
      - {series: 'sda_gateway_stations{job="sda-gateway",grid="good",state="down"}', values: 0x27 1x12}
    alert_rule_test:
      - alertname: SdaStationsDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda-gateway, state: down, grid: bad, severity: warning}
            exp_annotations:
              summary: "bad: stations do not answer the gateway"
              description: "Their points are unknown. The gateway's log names them, with the cause."

  - interval: 1m
    input_series:
      - {series: 'sda_money_saved{job="sda",grid="bad"}', values: 100-1x40}
      - {series: 'sda_wear_cost{job="sda",grid="bad"}', values: 0+2x40}
      - {series: 'sda_money_saved{job="sda",grid="good"}', values: 100+1x40}
      - {series: 'sda_wear_cost{job="sda",grid="good"}', values: 0+2x40}
    alert_rule_test:
      - alertname: SdaWearExceedsSaving
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning}
            exp_annotations:
              summary: "bad: a week of switching has cost more than it saved"
              description: "Relief and restoration cost operations too. If there were none, replay the week's loads."

  - interval: 1m
    input_series:
      - {series: 'sda_commander{job="sda",grid="bad",instance="a"}', values: 0x40}
      - {series: 'sda_commander{job="sda",grid="good",instance="a"}', values: 0x40}
      - {series: 'sda_commander{job="sda",grid="good",instance="b"}', values: 1x40}
      - {series: 'sda_warnings{job="sda",grid="bad",kind="standby"}', values: 1x40}
      - {series: 'sda_warnings{job="sda",grid="good",kind="standby"}', values: 0x28 1x2 0x10}
    alert_rule_test:
      - alertname: SdaNoCommander
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: critical}
            exp_annotations:
              summary: "bad: neither daemon commands"
              description: "Check etcd. If a loop was closed, it stands until a daemon commands again."
      - alertname: SdaStandbyUnfit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sda, grid: bad, severity: warning, kind: standby}
            exp_annotations:
              summary: "bad: the standby is missing, or differs from the commander"
              description: "`sda status` at each daemon says how."
