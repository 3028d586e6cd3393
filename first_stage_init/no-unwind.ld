/* The C runtime's own two files mark where the tables start and end, and stay. */
SECTIONS
{
  /DISCARD/ : { *(EXCLUDE_FILE(*crtbegin*.o *crtend*.o) .eh_frame) *(.gcc_except_table*) }
}
INSERT AFTER .text;
