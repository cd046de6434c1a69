# The one definition of hlsvi's deployments. `hlsvi deploy`, `hlsvi serve` and
# `prefect deploy --all` each apply this file. Under another prefect_name, the first two apply a
# renamed copy.
name: hlsvi

build:
  # Stores the settings for the flows, sets up the notifications, and supplies {{ settings.* }},
  # which keeps what an operator has paused or disabled.
  - hlsvi.deployments.steps.publish_settings:
      id: settings
push: []
pull: []  # workers run the installed package

# No deployment has a concurrency limit: overlapping runs are safe, and a slot that a dead run
# holds would stop the backfill. A failure of any deployment tagged hlsvi-swept starts the sweep;
# the sweep lacks that tag, so it cannot start itself. While there is work, each feeder run wakes the
# monitor and the requeuer, so their own schedules can be slow.
definitions:
  work_pool: &pool
    name: hlsvi
  tags: &swept [hlsvi, hlsvi-swept]

deployments:
  - name: feeder
    entrypoint: hlsvi.flows.backfill.feeder
    work_pool: *pool
    tags: *swept
    schedules:
      - {slug: feed, cron: "{{ settings.feed_cron }}"}

  - name: monitor
    entrypoint: hlsvi.flows.backfill.monitor
    work_pool: *pool
    tags: *swept
    schedules:
      - {slug: backstop, cron: "3,33 * * * *"}
    triggers:
      - name: hlsvi monitor on a finished job
        type: event
        enabled: "{{ settings.enabled.monitor }}"
        expect: [hlsvi.job.finished, hlsvi.jobs.active]
        match: {prefect.resource.id: "hlsvi.*"}
        # At most one run in 10 seconds, which starts when they are over.
        within: 10
        schedule_after: 10
        parameters:
          event: "{{ event.payload }}"

  - name: requeue
    entrypoint: hlsvi.flows.backfill.requeue
    work_pool: *pool
    tags: *swept
    schedules:
      - {slug: backstop, cron: "16,46 * * * *"}
    triggers:
      - name: hlsvi requeue on queued retries
        type: event
        enabled: "{{ settings.enabled.requeue }}"
        expect: [hlsvi.retries.queued, hlsvi.retries.waiting]
        match: {prefect.resource.id: "hlsvi.*"}
        within: 10
        schedule_after: 10

  - name: sweep
    entrypoint: hlsvi.flows.backfill.sweep
    work_pool: *pool
    tags: [hlsvi]
    schedules:
      - {slug: sweep, cron: "7,37 * * * *"}
    triggers:
      - name: hlsvi sweep on a failed flow run
        type: event
        enabled: "{{ settings.enabled.sweep }}"
        expect: [prefect.flow-run.Failed, prefect.flow-run.Crashed]
        match_related: {prefect.resource.id: prefect.tag.hlsvi-swept, prefect.resource.role: tag}
        within: 10
        schedule_after: 10

  - name: follow
    entrypoint: hlsvi.flows.backfill.follow
    work_pool: *pool
    tags: *swept
    schedules:
      - {slug: hourly, cron: "28 * * * *"}

  - name: pull
    entrypoint: hlsvi.flows.operator.pull
    work_pool: *pool
    tags: *swept
    schedules:
      - slug: hourly
        cron: "55 * * * *"
        active: "{{ settings.active.pull }}"
        parameters: {new_only: true}

  - name: responses
    entrypoint: hlsvi.flows.archive.responses
    work_pool: *pool
    tags: *swept
    schedules:
      - {slug: collect, cron: "4-59/10 * * * *", active: "{{ settings.active.responses }}"}

  - name: reconcile
    entrypoint: hlsvi.flows.archive.reconcile
    work_pool: *pool
    tags: *swept
    schedules:
      - {slug: daily, cron: "30 6 * * *", timezone: UTC, active: "{{ settings.active.reconcile }}"}

  - name: rotate-credentials
    entrypoint: hlsvi.flows.archive.rotate_credentials
    work_pool: *pool
    tags: *swept
    schedules:
      - {slug: rotate, cron: "*/20 * * * *", active: "{{ settings.active.rotate-credentials }}"}

  - name: report
    entrypoint: hlsvi.flows.reporting.report
    work_pool: *pool
    tags: *swept
    schedules:
      - {slug: daily, cron: "15 7 * * *", timezone: UTC}
      - {slug: jobs, cron: "45 * * * *", parameters: {jobs_only: true}}

  - {name: start, entrypoint: hlsvi.flows.orders.start, work_pool: *pool, tags: *swept}
  - {name: show-failures, entrypoint: hlsvi.flows.reporting.show_failures, work_pool: *pool, tags: *swept}
  - {name: feed-now, entrypoint: hlsvi.flows.operator.feed_now, work_pool: *pool, tags: *swept}
  - {name: redrive, entrypoint: hlsvi.flows.operator.redrive, work_pool: *pool, tags: *swept}
  - {name: verify, entrypoint: hlsvi.flows.operator.verify, work_pool: *pool, tags: *swept}
  - {name: cancel, entrypoint: hlsvi.flows.operator.cancel, work_pool: *pool, tags: *swept}
  - {name: clean, entrypoint: hlsvi.flows.operator.clean, work_pool: *pool, tags: *swept}
  - {name: create-order, entrypoint: hlsvi.flows.orders.create_order, work_pool: *pool, tags: *swept}
  - {name: add-granules, entrypoint: hlsvi.flows.orders.add_granules, work_pool: *pool, tags: *swept}
  - {name: edit-order, entrypoint: hlsvi.flows.orders.edit_order, work_pool: *pool, tags: *swept}
  - {name: move-order, entrypoint: hlsvi.flows.orders.move_order, work_pool: *pool, tags: *swept}
  - {name: show-orders, entrypoint: hlsvi.flows.orders.show_orders, work_pool: *pool, tags: *swept}
