# Cases for `promtool test rules`.
rule_files:
  - ../../../packaging/monitoring/alerts.yml
evaluation_interval: 1m
group_eval_order: [enoline-shares, enoline]

tests:
  - name: only a sudden rise in the share of fallbacks raises the alarm
    interval: 1m
    input_series:
      # After an hour, half of the connections lose their encryption.
      - series: enoline_connections_fallbacks_total{instance="stripped",reason="not_offered"}
        values: 0+0x60 50+50x30
      - series: enoline_connections_encrypted_total{instance="stripped"}
        values: 0+100x60 6050+50x30
      # Most clients never offer it, and their number grows tenfold.
      - series: enoline_connections_fallbacks_total{instance="popular",reason="not_offered"}
        values: 0+90x60 6300+900x30
      - series: enoline_connections_encrypted_total{instance="popular"}
        values: 0+10x60 700+100x30
      # A few connections are too few to judge by.
      - series: enoline_connections_fallbacks_total{instance="quiet",reason="not_offered"}
        values: 0+0x60 1+1x30
      - series: enoline_connections_encrypted_total{instance="quiet"}
        values: 0+1x91
    alert_rule_test:
      - eval_time: 59m
        alertname: EnolineFallbacksRising
      - eval_time: 72m
        alertname: EnolineFallbacksRising
        exp_alerts:
          - exp_labels: { severity: warning, instance: stripped }
            exp_annotations:
              summary: 50% of connections on stripped fall back to plain TCP
              description: Something on the path may be removing TCP-ENO. See enoline connections --plain.

  - name: each fault raises its own alert, and only where it is
    interval: 1m
    input_series:
      - { series: 'enoline_engine_up{instance="a",cpu="2"}', values: 0x30 }
      - { series: 'enoline_engine_up{instance="a",cpu="3"}', values: 1x30 }
      - { series: 'enoline_link_up{instance="a",cpu="2",device="tap:t0"}', values: 0x30 }
      - { series: 'enoline_link_up{instance="a",cpu="3",device="tap:t1"}', values: 1x30 }
      - { series: 'enoline_engine_busy_seconds_total{instance="a",cpu="2"}', values: 0+58x30 }
      - { series: 'enoline_engine_busy_seconds_total{instance="a",cpu="3"}', values: 0+30x30 }
      - { series: 'enoline_pool_mbufs{instance="a",cpu="2"}', values: 100x30 }
      - { series: 'enoline_pool_mbufs_in_use{instance="a",cpu="2"}', values: 95x30 }
      - { series: 'enoline_backend_up{instance="a",backend="unix:b"}', values: 0x30 }
      - { series: 'enoline_backend_up{instance="a",backend="unix:c"}', values: 1x30 }
      - { series: 'enoline_connections_aborts_total{instance="a",reason="bad_tag"}', values: 0+5x30 }
    promql_expr_test:
      - expr: sum by (alertname, cpu, device, backend) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="EnolineEngineStalled",cpu="2"}', value: 1 }
          - { labels: '{alertname="EnolineLinkDown",device="tap:t0"}', value: 1 }
          - { labels: '{alertname="EnolineCoreSaturated",cpu="2"}', value: 1 }
          - { labels: '{alertname="EnolineBuffersLow",cpu="2"}', value: 1 }
          - { labels: '{alertname="EnolineBackendDown",backend="unix:b"}', value: 1 }
          - { labels: '{alertname="EnolineEncryptedConnectionsAborted"}', value: 1 }
