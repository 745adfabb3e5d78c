# promtool test rules ops/alerts.test.yml
# Each test asks which alerts are firing, so one that fires when it should not fails it too.
rule_files: [alerts.yml]
evaluation_interval: 5m

tests:
  - name: a healthy daemon, with old gaps, through a restart
    interval: 5m
    input_series:
      - {series: 'up{job="thor-stream"}', values: 1x100}
      - {series: thor_stream_healthy, values: 1x100}
      - {series: thor_stream_gaps_total, values: 3x30 _x30 3x38}
      - {series: thor_stream_runs_total, values: 0x100}
      - {series: thor_stream_possible_impacts, values: 0x100}
      - {series: thor_stream_lag_messages, values: 900000-9000x100}
      - {series: thor_stream_nights_unlinked, values: 1x100}
      - {series: thor_stream_run_failures_in_a_row, values: 0x100}
      - {series: thor_stream_events_waiting, values: 0x100}
      - {series: 'thor_stream_alerts_total{outcome="quarantined"}', values: 5000+1x100}
    promql_expr_test:
      - {expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})', eval_time: 2h, exp_samples: []}
      - {expr: *firing, eval_time: 5h20m, exp_samples: []}
      - {expr: *firing, eval_time: 8h, exp_samples: []}

  - name: a gap at the first scrape, one later, and one found after an outage
    interval: 5m
    input_series:
      - {series: thor_stream_gaps_total, values: 1x24 2x24 _x40 3x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: &gap [{labels: '{alertname="ThorStreamGap"}', value: 1}]}
      - {expr: *firing, eval_time: 1h30m, exp_samples: []}
      - {expr: *firing, eval_time: 2h15m, exp_samples: *gap}
      - {expr: *firing, eval_time: 3h30m, exp_samples: []}
      - {expr: *firing, eval_time: 7h40m, exp_samples: *gap}
      - {expr: *firing, eval_time: 9h, exp_samples: []}

  - name: a week without a first run, with a restart in it
    interval: 5m
    input_series:
      - {series: thor_stream_runs_total, values: 0x1000 _x20 0x1100 1x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 6d23h, exp_samples: []}
      - {expr: *firing, eval_time: 7d1h, exp_samples: &no_run [{labels: '{alertname="ThorStreamNoRunForAWeek"}', value: 1}]}
      - {expr: *firing, eval_time: 7d10h, exp_samples: []}

  - name: a week since the last run
    interval: 5m
    input_series:
      - {series: thor_stream_last_run_age_seconds, values: 603000+300x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - {expr: *firing, eval_time: 40m, exp_samples: *no_run}

  - name: faults that fire only once they have lasted
    interval: 5m
    input_series:
      - {series: 'up{job="thor-stream"}', values: 0x400}
      - {series: thor_stream_healthy, values: 0x400}
      - {series: thor_stream_possible_impacts, values: 1x400}
      - {series: thor_stream_lag_messages, values: 200000+10x400}
      - {series: thor_stream_nights_unlinked, values: 1x400}
      - {series: thor_stream_run_failures_in_a_row, values: 2x400}
      - {series: thor_stream_events_waiting, values: 7x400}
      - {series: 'thor_stream_alerts_total{outcome="quarantined"}', values: 0+20x400}
    promql_expr_test:
      - {expr: *firing, eval_time: 0m, exp_samples: [{labels: '{alertname="ThorStreamPossibleImpact"}', value: 1}]}
      - expr: *firing
        eval_time: 31h
        exp_samples:
          - {labels: '{alertname="ThorStreamPossibleImpact"}', value: 1}
          - {labels: '{alertname="ThorStreamDown"}', value: 1}
          - {labels: '{alertname="ThorStreamStuck"}', value: 1}
          - {labels: '{alertname="ThorStreamFallingBehind"}', value: 1}
          - {labels: '{alertname="ThorStreamNightNotLinked"}', value: 1}
          - {labels: '{alertname="ThorStreamRunFailing"}', value: 1}
          - {labels: '{alertname="ThorStreamQuarantining"}', value: 1}
          - {labels: '{alertname="ThorStreamEventsNotSent"}', value: 1}
