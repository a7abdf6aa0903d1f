---
- name: Return to the previous release
  ansible.builtin.import_playbook: ../rollback.yml
