---
- name: Remove the app
  ansible.builtin.import_playbook: ../remove.yml
