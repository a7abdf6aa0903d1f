---
- name: Keep what weaver has decided
  ansible.builtin.set_fact:
    weaver_run: "{{ weaver_decided.stdout | from_json if weaver_decided.rc == 0 else {'has_failed': true} }}"
    weaver_said: "{{ weaver_decided.stderr_lines | default([weaver_decided.msg], true) | select | list }}"
  run_once: true # noqa: run-once[task]

- name: Show what weaver says
  ansible.builtin.debug:
    msg: "{{ weaver_said }}"
  run_once: true # noqa: run-once[task]
  changed_when: weaver_run.would_change | default(false)
  when: weaver_said | length > 0 and 'has_failed' not in weaver_run
