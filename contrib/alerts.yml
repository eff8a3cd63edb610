# Prometheus alert rules, for a scrape job named "sidelight". None fires on one missing file, since anyone can
# anchor one.
groups:
  - name: sidelight
    rules:
      - alert: SidelightDown
        expr: up{job="sidelight"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "sidelight on {{ $labels.instance }} does not answer" }
      - alert: SidelightStale
        expr: sidelight_stale == 1
        for: 30m
        labels: { severity: critical }
        annotations: { summary: "Answers may be out of date; `stale` in /status says why" }
      - alert: SidelightWarning
        expr: sidelight_warnings > 0
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "Something is amiss; see `warnings` in /status" }
      - alert: SidelightWaiting
        expr: sidelight_waiting == 1
        for: 10m
        labels: { severity: critical }
        annotations: { summary: "The source of blocks, the file sources or the disk hold the node up; /status says which" }
      - alert: SidelightBehind
        expr: sidelight_lag_blocks > 2 and delta(sidelight_lag_blocks[15m]) >= 0
        for: 15m
        labels: { severity: critical }
        annotations: { summary: "The scan is {{ $value }} blocks behind, and is not catching up" }
      - alert: SidelightNoSource
        expr: sidelight_untried_batches > 0 and on (instance) sum by (instance) (rate(sidelight_source_errors_total{kind=~"down|limited"}[10m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Batches wait because no file source can be reached" }
      - alert: SidelightSourceLies
        expr: increase(sidelight_source_errors_total{kind="lied"}[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.source }} sent bytes that do not match their CID" }
      - alert: SidelightMisled
        expr: delta(sidelight_sources_found_wrong[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "A followed node or an archive was proved wrong; `sidelight doctor` names it" }
      - alert: SidelightWriterWaiting
        expr: sidelight_writer_waiting == 1
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "The writer cannot anchor; `sidelight writer status` says why" }
      - alert: SidelightWriterLowBalance
        expr: sidelight_writer_balance_satoshis < sidelight_writer_daily_budget_satoshis
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "The writer holds less than one day's budget; send coins to its address" }
      - alert: SidelightWriterLockEnding
        expr: sidelight_writer_lock_blocks_left < 144 and sidelight_writer_lock_configured == 1
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "The writer's lock ends within a day, or is not in force; `sidelight writer lock` makes another" }
      - alert: SidelightNatsBehind
        expr: min_over_time(sidelight_nats_lag_events[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "NATS has not caught up with the {{ $labels.follower }} for 15 minutes" }
