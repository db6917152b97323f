"""Running a ColumnNetwork: `running` picks a back end, which is the `definition` or the hand-written `kernel`."""
