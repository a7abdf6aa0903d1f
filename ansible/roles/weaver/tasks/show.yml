---
- name: Show what weaver says
  ansible.builtin.debug:
    msg: "{{ weaver_said }}"
  run_once: true # noqa: run-once[task]
  changed_when: weaver_run.would_change | default(false)
  when: weaver_said | length > 0 and 'has_failed' not in weaver_run
