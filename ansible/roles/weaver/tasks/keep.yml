---
- name: Keep what weaver has decided
  ansible.builtin.set_fact:
    weaver_run: "{{ weaver_decided.stdout | from_json if weaver_decided.rc == 0 else {'has_failed': true} }}"
    weaver_said: "{{ weaver_decided.stderr_lines | default([weaver_decided.msg], true) | select | list }}"
  run_once: true # noqa: run-once[task]
